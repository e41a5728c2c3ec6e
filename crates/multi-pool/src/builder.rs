//! The options of a pool.

use crate::briefing::Briefing;
use crate::launcher::Launcher;
use crate::mark::{WorkerMain, WorkerMark};
use crate::program::Program;
use crate::sandbox::{self, Sandbox};
use crate::task::{self, Names};
use crate::worker::become_worker;
use crate::{Pool, StatefulPool, code, entry, nesting};
use multi_core::backend::{Config, Failure, Label, task_error};
use multi_core::{Context, ErrorKind, TaskError};
use multi_link::relay::Carrier;
use multi_link::{Message, Options};
use multi_os::Library;
use multi_supervisor::Mode;
use multi_supervisor::supervisor::Supervisor;
use nix::sys::signal::SigSet;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

const MOST_WORKERS: usize = 1 << 16;

/// The options of a [`Pool`]. [`Pool::builder`] makes one.
#[derive(Clone, Debug, Default)]
#[must_use = "call `build` to start the pool"]
pub struct PoolBuilder {
    workers: Option<usize>,
    read_ahead: Option<usize>,
    on_start: Option<fn() -> anyhow::Result<()>>,
    variables: Vec<(OsString, OsString)>,
    sandbox: Option<Sandbox>,
    options: Options,
}

impl PoolBuilder {
    /// Keeps `count` worker processes. It is one for each core unless set.
    ///
    /// The default follows the CPU set of the thread that calls `build`, and the cgroup's quota. The workers
    /// stay in that set. A pool keeps its size if either changes later.
    pub fn workers(mut self, count: usize) -> Self {
        self.workers = Some(count);
        self
    }

    /// Lets at most `calls` wait for a worker. The next fails at once with
    /// [`Overloaded`](ErrorKind::Overloaded); maps and streams wait instead. It is 65,536 unless set.
    pub fn queue(mut self, calls: usize) -> Self {
        self.options.queue = calls;
        self
    }

    /// As [`Configure::read_ahead`](multi_core::Configure::read_ahead). [`build`](Self::build)
    /// refuses 0.
    pub fn read_ahead(mut self, items: usize) -> Self {
        self.read_ahead = Some(items);
        self
    }

    /// Lets a worker leave once it has been idle for this long. It starts again when it is needed.
    pub fn idle_timeout(mut self, time: Duration) -> Self {
        self.options.idle_timeout = Some(time);
        self
    }

    /// Sets a variable in each worker's environment before it starts, as libraries need for
    /// `OMP_NUM_THREADS` and the like.
    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.variables
            .push((name.as_ref().to_owned(), value.as_ref().to_owned()));
        self
    }

    /// Runs each task in a fork of its worker. Every task sees the worker's memory as it was when
    /// it became ready, and a crash, hang or leak costs one fork, not a new start.
    ///
    /// The rules of `Processes` hold: if `on_start` or the state leaves a
    /// thread running, the pool does not start. Files and sockets are shared between the forks, and
    /// random state in the state repeats. Limits and kills apply to the fork, and only the worker
    /// drops the state. A plain pool's task has a new thread, and one with a state has the state's.
    ///
    /// Since sockets are shared, this does not suit a database connection. Many numerical libraries start
    /// no thread with `env("OMP_NUM_THREADS", "1")`.
    pub fn fork_each_call(mut self) -> Self {
        self.options.fork_each_call = true;
        self
    }

    /// Kills a task with SIGXCPU once it has used this much CPU time. The OS counts in whole
    /// seconds, so it may get up to one more.
    pub fn cpu_limit(mut self, time: Duration) -> Self {
        self.options.cpu_limit = Some(time);
        self
    }

    /// Also kills what tasks have left running on purpose, when their worker ends. What a task has
    /// started is always killed if that task is killed or crashes.
    pub fn kill_descendants(mut self) -> Self {
        self.options.kill_descendants = true;
        self
    }

    /// Cancels each task's context this long after a worker takes it up. A task that stops or is
    /// killed for that has failed with [`TimedOut`](ErrorKind::TimedOut).
    pub fn task_timeout(mut self, timeout: Duration) -> Self {
        self.options.task_timeout = Some(timeout);
        self
    }

    /// Gives a cancelled or late task this long to stop by itself before its worker is killed.
    /// It is one second unless set.
    ///
    /// A task that has returned gets up to a second more to send its value. One that has timed out first gets
    /// SIGVTALRM, for its backtrace, and SIGKILL 100 ms later.
    pub fn grace(mut self, time: Duration) -> Self {
        self.options.grace = time;
        self
    }

    /// Lets each task add `bytes` of private memory to its worker, as may the code that starts one.
    /// Past that, allocation fails or the worker is killed. A worker that has grown by a quarter of
    /// the limit is replaced, unless [`recycle_above`](Self::recycle_above) is set.
    ///
    /// The limit is enforced in two ways, and the error names it only if the task has reached it.
    ///
    /// | Mechanism | What it counts | Past the limit |
    /// |---|---|---|
    /// | Linux refuses the allocation | Memory that is allocated, touched or not; threads' stacks; all of a private, writable mapping of a file | Rust aborts, and `malloc` gives null |
    /// | The parent watches | Memory that has been touched | SIGKILL |
    ///
    /// The first is `RLIMIT_DATA`, which the programs that a task starts inherit. The second holds with any
    /// allocator, on macOS, and in sandboxes that ignore resource limits. The parent looks at a few busy
    /// processes every 10 ms, and at each that was growing, so a task can pass the limit until its turn. A
    /// task that is over the limit when it returns also fails. An idle worker is not watched.
    ///
    /// Neither counts a fork's snapshot, other mapped files, shared memory, the buffers that carry an argument
    /// or a value, or the printing of a panic's backtrace. A forked task may be able to use the free space in
    /// its parent's heap on top of its limit.
    ///
    /// Under `RUST_BACKTRACE`, std deadlocks if it is refused memory while it prints a backtrace. So debug
    /// information is loaded before the limit is set, which takes a tenth of a second or more: once for
    /// `Processes`, and in each worker of a pool. A task that still reaches its limit as it prints an error
    /// ends as one that ran out of memory. That needs glibc and the task's own thread; otherwise the task
    /// hangs until its `task_timeout`.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.options.memory_limit = Some(bytes);
        self
    }

    /// Takes each task's standard output and error, merged, and keeps the last `bytes` for
    /// [`TaskError::output`]. A success drops them.
    ///
    /// That includes what C code and subprocesses print. It costs a descriptor for each process, and a round
    /// trip for each item of a map.
    ///
    /// - A line that Rust or C has not ended is lost in a crash.
    /// - What `on_start` prints is kept only if the worker then fails to start.
    /// - What a thread or a descendant prints after its task has ended may show in the worker's next task.
    ///   Once the worker is gone, it is discarded.
    pub fn capture_output(mut self, bytes: usize) -> Self {
        self.options.capture_output = Some(bytes);
        self
    }

    /// Refuses a value that encodes to more than `bytes`, with a [`Codec`](ErrorKind::Codec) error.
    /// It is 1 GiB unless set.
    pub fn max_result_size(mut self, bytes: usize) -> Self {
        self.options.max_result_size = bytes;
        self
    }

    /// Replaces a worker once it has run this many tasks, which bounds what a leak can grow to.
    pub fn recycle_after(mut self, tasks: usize) -> Self {
        self.options.recycle_after = Some(tasks);
        self
    }

    /// Replaces a worker, between two tasks, once the memory that it has touched has grown by
    /// `bytes` since it became ready. It is a quarter of the `memory_limit` unless set, and
    /// `usize::MAX` means never.
    pub fn recycle_above(mut self, bytes: usize) -> Self {
        self.options.recycle_above = Some(bytes);
        self
    }

    /// Calls `hook` in each new worker, before its first task. It may take a minute, or the
    /// `task_timeout` if that is longer. If it fails or panics, the worker has not started.
    ///
    /// This is the place for a logger or a subscriber of the worker's own. Without one, what tasks
    /// log goes to the program's.
    ///
    /// The forwarding logger is set after the hook, and only once the program has a logger.
    pub fn on_start(mut self, hook: fn() -> anyhow::Result<()>) -> Self {
        self.on_start = Some(hook);
        self
    }

    /// Confines each worker, from after `on_start` and before its state is made. Input that takes a
    /// worker over then reaches only what the `sandbox` grants, and what that worker is given.
    ///
    /// ```
    /// use multi_proc::{Context, Pool, Sandbox};
    ///
    /// # #[cfg(not(target_os = "linux"))] fn main() {}
    /// # #[cfg(target_os = "linux")]
    /// fn main() -> anyhow::Result<()> {
    ///     let pool = Pool::builder().sandbox(Sandbox::new()).build()?;
    ///     let read = pool.call(&Context::new(), (), |_, ()| Ok(std::fs::read("Cargo.toml")?));
    ///     assert_eq!(read.unwrap_err().to_string(), "Operation not permitted (os error 1)");
    ///     Ok(())
    /// }
    /// ```
    ///
    /// A confined worker inherits no descriptor, and no variable but those given to [`env`](Self::env).
    /// It cannot be passed a `Chan`. Control characters in its errors, in its log records and on the way
    /// to a terminal are escaped. If the system cannot enforce all of this, [`build`](Self::build) fails
    /// and says what is missing.
    ///
    /// Under [`fork_each_call`](Self::fork_each_call), the code that makes a state can still fork, and has
    /// no limit on memory or CPU time. Its forks are confined too.
    ///
    /// # What else changes
    ///
    /// - A worker is given a call only when it is free, and a few milliseconds' worth of one map's items at a
    ///   time.
    /// - The parent keeps the limits by its own measure. A worker that lifts its own limits gains about 16 MiB,
    ///   or 512 MiB if it has `RUST_BACKTRACE`, and a few seconds. With a limit on memory or CPU time, an idle
    ///   pool looks at its workers ten times a second.
    /// - Line breaks in errors and log records are escaped too. Captured output, and output to a terminal, keep
    ///   their tabs and line breaks. Output to a file or a pipe is not changed.
    /// - An error or a log record of over 1 MiB is cut short. An error given to `carry_error` loses its type if
    ///   it prints a control character other than a tab or a line break.
    /// - A backtrace has names only from the libraries that were loaded before the confinement.
    /// - Under `memory_limit` a task can make no shared memory. So a `SharedBytes` that it makes is copied, and
    ///   counts towards `max_result_size`.
    /// - A thread can change only its own affinity and nice value, and not through `pthread_setaffinity_np`.
    /// - SQLite's temporary files need `SQLITE_TMPDIR`, in a granted folder.
    /// - Each worker takes two or three of the program's descriptors.
    /// - The OS kills the workers when the program ends. At an ordinary exit, idle ones first get a second to
    ///   drop their state.
    /// - With musl and Linux before 6.12, an `abort` on any thread but the first is reported as SIGSEGV.
    #[cfg(feature = "sandbox")]
    pub fn sandbox(mut self, sandbox: Sandbox) -> Self {
        self.sandbox = Some(sandbox);
        self.options.confinement = Some(Default::default());
        self
    }

    /// Brings errors of type `E` back whole, so that `downcast_ref` sees them. Other types keep only
    /// their message, apart from `io::Error` and this library's errors.
    pub fn carry_error<E>(mut self) -> Self
    where
        E: Error + Serialize + DeserializeOwned + Send + Sync + 'static,
    {
        self.options.carriers.push(Carrier::of::<E>());
        self
    }

    /// Starts the workers, and blocks until they are ready.
    ///
    /// # Errors
    ///
    /// The kind is [`NotStarted`](ErrorKind::NotStarted): `workers`, `recycle_after` or `read_ahead` is
    /// 0, the program is setuid or setgid, a constructor is the caller, the sandbox cannot be enforced,
    /// or a worker could not start.
    pub fn build(self) -> Result<Pool, TaskError> {
        self.start(None, true)
            .map_err(|failure| task_error(Label::NONE, failure))
    }

    /// As [`build`](Self::build), and each worker makes a state of its own with `make(argument)`.
    /// That happens after `on_start`, and within its time limit.
    ///
    /// [`worker_index`](crate::worker_index) tells `make` which worker it is in. A crash or a kill loses the state.
    ///
    /// # Errors
    ///
    /// As [`build`](Self::build). If `make` fails, its error is the cause.
    pub fn build_with<A, S>(
        self,
        argument: A,
        make: fn(A) -> anyhow::Result<S>,
    ) -> Result<StatefulPool<S>, TaskError>
    where
        A: Serialize + DeserializeOwned,
        S: 'static,
    {
        let start = || {
            let argument = Message::encode(argument, &mut Vec::new(), &self.options)?;
            self.start(Some((task::maker(make)?, argument)), true)
        };
        let pool = start().map_err(|failure| task_error(Label::NONE, failure))?;
        Ok(StatefulPool {
            pool,
            state: PhantomData,
        })
    }

    /// As [`isolate`](crate::isolate), with these options: it calls `task` with `argument` in one
    /// fresh process, and blocks until that is gone. [`workers`](Self::workers) has no effect.
    ///
    /// ```
    /// use multi_proc::{ErrorKind, Pool};
    /// use std::time::Duration;
    ///
    /// let quick = Pool::builder().task_timeout(Duration::from_millis(50)).grace(Duration::ZERO);
    /// let hung = quick.isolate((), |_, ()| -> anyhow::Result<()> { loop { std::thread::park() } });
    /// assert_eq!(hung.unwrap_err().kind(), ErrorKind::TimedOut);
    /// ```
    ///
    /// # Errors
    ///
    /// As [`build`](Self::build) and [`Pool::call`].
    pub fn isolate<A, T>(
        self,
        argument: A,
        task: fn(&Context, A) -> anyhow::Result<T>,
    ) -> Result<T, TaskError>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        let pool = self.workers(1).start(None, false);
        let pool = pool.map_err(|failure| task_error(Label::NONE, failure))?;
        pool.call(&Context::new(), argument, task)
    }

    fn check(&self) -> Result<(), String> {
        let counts = [
            ("workers", self.workers),
            ("recycle_after", self.options.recycle_after),
            ("read_ahead", self.read_ahead),
        ];
        if let Some((option, _)) = counts.iter().find(|(_, count)| *count == Some(0)) {
            return Err(format!(
                "{option}(0) would never run a task; give at least 1"
            ));
        }
        if let Some(workers) = self.workers.filter(|&it| it > MOST_WORKERS) {
            return Err(format!(
                "workers({workers}) is too many; give at most {MOST_WORKERS}"
            ));
        }
        let has = |text: &OsString, byte| text.as_encoded_bytes().contains(&byte);
        let is_bad = |(name, value): &&(OsString, _)| {
            name.is_empty() || has(name, b'=') || has(name, 0) || has(value, 0)
        };
        self.variables.iter().find(is_bad).map_or(Ok(()), |(name, _)| {
            Err(format!("env({name:?}, ..) cannot be set; give a name without `=`, and no NUL in it or in the value"))
        })
    }

    /// Unless it is `eager`, the pool's workers start when they are first needed.
    fn start(self, state: Option<(Names, Message)>, eager: bool) -> Result<Pool, Failure> {
        let refuse = |why: String| Failure::text(ErrorKind::NotStarted, why);
        self.check().map_err(refuse)?;
        let entry = entry::choose().map_err(|why| refuse(why.into()))?;
        let program = Program::get(false).map_err(refuse)?;
        program.library.iter().for_each(Library::keep_loaded);
        let mark = WorkerMark {
            entry,
            build: program.build,
            main: code::name_of(become_worker as WorkerMain as _)?,
            blocked: SigSet::thread_get_mask().unwrap_or_else(|_| SigSet::empty()),
        };
        let mut config = Config::default();
        (config.limit, config.read_ahead) = (self.workers, self.read_ahead);
        let workers = *config.limit.insert(config.map_limit());
        let policy = (self.sandbox.as_ref())
            .map(|it| sandbox::policy(it, &self.options, &self.variables, state.is_some()));
        let policy = policy
            .transpose()
            .map_err(|it| Failure::new(ErrorKind::NotStarted, it))?;
        // The code that makes such a state is not trusted, and has the right to fork.
        let may_leave_forks = policy.is_some() && self.options.fork_each_call && state.is_some();
        let options = Options {
            workers,
            has_set_up: true,
            kill_descendants: self.options.kill_descendants || may_leave_forks,
            ..self.options
        };
        let carriers = options
            .carriers
            .iter()
            .map(|it| code::name_of(it.make as _));
        let briefing = Briefing {
            parent: std::process::id() as i32,
            program: program.executable.name(),
            allowance: nesting::share_among(workers).map_err(|why| refuse(why.into()))?,
            carriers: carriers.collect::<Result<_, _>>()?,
            on_start: self
                .on_start
                .map(|hook| code::name_of(hook as _))
                .transpose()?,
            make: state
                .as_ref()
                .map(|(names, argument)| (*names, !argument.extras().attachments.is_empty())),
            variables_to_remove: match policy {
                Some(_) => sandbox::variables_to_remove(&self.variables),
                None => Vec::new(),
            },
            sandbox: policy,
            options,
            ..Briefing::default()
        };
        let start_argument = Arc::new(state.map(|(_, argument)| argument).unwrap_or_default());
        let mode = Mode::Pool {
            eager,
            start_argument,
        };
        let launcher =
            Launcher::new((program, mark), briefing, self.variables, mode).map_err(|error| {
                let advice = match error.kind() {
                    std::io::ErrorKind::NotFound => "after a chroot, mount /dev/shm in it",
                    _ => "raise the limit on descriptors, file size or memory",
                };
                let what = "the OS refused shared memory or a socket for the pool";
                Failure::refused(format!("{what}; {advice}"), &error)
            })?;
        let launcher = Arc::new(launcher);
        let pool = Pool {
            set: launcher.set.clone(),
            supervisor: Supervisor::of_pool(launcher.clone())?,
            config,
        };
        if !pool.set.options().is_confined() {
            launcher.help_to_start();
            return pool.set.wait_until_ready().map(|()| pool);
        }
        // Its workers are killed when the thread that has started them ends, as the pool's own does at
        // an `exec` too. So the caller does not help.
        pool.set.wait_until_ready()?;
        // Now it has pipes, so this comes before they are closed at the exit.
        if eager {
            sandbox::dismiss_at_exit(&launcher);
        }
        Ok(pool)
    }
}
