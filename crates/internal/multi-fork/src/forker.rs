//! The one place that calls `fork`.

use crate::child::{ForkOptions, Inheritance, become_worker};
use crate::exec_socket::ExecSocket;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_link::{Options, SetMemory};
use multi_os::signal::with_signals_blocked;
use multi_os::{Child, Mapping, Socket, clock, socket_pair};
use multi_output::{ForkGuard, Output};
use multi_runtime::{ClosedGate, thread_names};
use multi_supervisor::{Client, Mode, NewWorker, WorkerSet};
use multi_worker::{Assignment, Port, Run};
use nix::unistd::{ForkResult, fork};
use std::cell::{Cell, RefCell};
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// How long a thread that has finished may stay visible.
const PATIENCE: Duration = Duration::from_millis(300);
const WAYS_OUT: &str = "use `Pool` or `isolate`, which need no set-up: `let pool = Pool::builder().build()?; \
    let results = pool.map(&Context::new(), items, |_, item| work(item));`; or, if the task needs nothing that \
    other threads could be holding, `unsafe { Processes::new().assume_fork_safe() }`";
const IN_WORKER: &str = "; a pool's worker has every thread that starts before `multi_proc::init()`, so leave \
    that call out of `#[tokio::main]`";

/// Forks the workers of one group or map.
pub struct Forker {
    pub(crate) options: Arc<Options>,
    fork_options: ForkOptions,
    exec_socket: RefCell<Option<Arc<ExecSocket>>>,
    /// What to do about other threads.
    pub(crate) advice: &'static str,
    /// Whether values may have descriptors, as those of a pool's tasks may.
    pub(crate) passes_descriptors: bool,
    /// How many threads have been waited for in vain. The next task does not wait again, so its own
    /// count may include one of the library's that is awake for a moment.
    in_the_way: Cell<Option<usize>>,
}

fn no_memory(error: io::Error) -> Failure {
    let refused = "the OS refused shared memory for a process; set a lower `limit`, or raise the limit on memory";
    Failure::refused(refused, &error)
}

impl Forker {
    /// It has no set until [`open`](Self::open).
    pub fn new(options: Arc<Options>, fork_options: ForkOptions) -> Self {
        Self {
            options,
            fork_options,
            exec_socket: RefCell::default(),
            advice: WAYS_OUT,
            passes_descriptors: false,
            in_the_way: Cell::new(None),
        }
    }

    /// Makes a set, and gives its one client.
    pub fn open(&self, mode: Mode) -> Result<Client, Failure> {
        let len = match mode {
            Mode::OneTask => SetMemory::LEN_WITHOUT_QUEUE,
            _ => SetMemory::LEN,
        };
        let memory = SetMemory::new(Mapping::anonymous(len).map_err(no_memory)?);
        WorkerSet::new(Arc::clone(&self.options), mode, memory, None).open(&[])
    }

    /// Forks a worker for `slot` of the set, which calls `run` for each job of its `assignment`. In
    /// the parent `run` is not called.
    ///
    /// # Safety
    ///
    /// Unless tasks stay on the forking thread, all that `run` uses must be fit to move to another.
    pub unsafe fn fork(
        &self,
        client: &Client,
        slot: usize,
        assignment: Assignment,
        run: Run<'_>,
    ) -> Result<NewWorker, Failure> {
        let link = client.set().new_link().map_err(no_memory)?;
        let (memory, wake_word) = (Arc::clone(client.set().memory()), client.wake_word());
        let (output, pipes) = match self.fork_options.shares_output {
            true => Default::default(),
            false => Output::open(self.options.capture_output, false)?,
        };
        let (mut socket, mut forks_socket) = self.sockets().unzip();
        let inherited = Inheritance::new(&self.options, self.exec_socket(), pipes);
        let mark = inherited.mark;

        // Or the child would print it again. This may block on a full pipe, and behind a closed gate
        // no deadline would be kept meanwhile.
        multi_worker::flush();
        let gate = self.close_gate()?;
        // With this held, no thread that has been vouched for can be printing. On macOS the child
        // could not release it.
        let stdout = (self.fork_options.assume_fork_safe && cfg!(target_os = "linux"))
            .then(|| io::stdout().lock());
        // For what another thread has printed since.
        multi_worker::flush();
        let started_at = clock::now();
        if let Assignment::One(number, _) = assignment {
            link.header().prepare(number, started_at);
        }
        // SAFETY: the child uses only this link, and never drops it.
        unsafe { link.set_inherited(true) };
        let parents_ends = ForkGuard::take();
        // No handler of the program's may run in the child.
        let (pid, inherited) = with_signals_blocked(|| {
            // SAFETY: every other thread is at rest behind the gate, holding no lock, or the user
            // has vouched for it. The child never leaves `become_worker`.
            let forked = unsafe { fork() };
            drop(stdout);
            match forked {
                Ok(ForkResult::Parent { child }) => (Ok(child), inherited),
                Err(error) => (Err(error), inherited),
                Ok(ForkResult::Child) => {
                    // SAFETY: only sets and this frame hold them. An inherited set is neither used
                    // nor dropped, and the child never returns.
                    unsafe { parents_ends.close_in_child() };
                    drop(socket.take());
                    let socket = forks_socket.take().map(|it| (Arc::new(it), slot));
                    let port = Port::new(memory, link.clone(), slot, wake_word.into(), socket);
                    // SAFETY: this is that child, and the caller vouches for `run`.
                    unsafe {
                        become_worker(
                            (&self.options, &self.fork_options),
                            inherited,
                            (port, assignment),
                            run,
                        )
                    }
                }
            }
        });
        // SAFETY: only the set will hold the link, and an inherited set is neither used nor dropped.
        unsafe { link.set_inherited(false) };
        drop((gate, inherited, forks_socket));

        let refused = "the OS refused to fork; set a lower `limit`, or raise the limit on processes or memory";
        let pid = pid.map_err(|error| Failure::refused(refused, &error.into()))?;
        Ok(NewWorker {
            slot,
            process: Child::adopt(pid, None),
            mark,
            link,
            output,
            preload: None,
            socket,
            confined: None,
            started_at,
        })
    }

    pub(crate) fn close_gate(&self) -> Result<ClosedGate, Failure> {
        if self.fork_options.assume_fork_safe {
            return Ok(ClosedGate::ignoring_others());
        }
        let (advice, before) = (self.advice, self.in_the_way.take());
        let patience = before.map_or(PATIENCE, |_| Duration::ZERO);
        let uncounted = |error| {
            Failure::refused(
                format!("cannot count threads to see that a fork is safe; {advice}"),
                &error,
            )
        };
        let threads = match ClosedGate::when_alone(patience).map_err(uncounted)? {
            Ok(gate) => return Ok(gate),
            Err(threads) => before.map_or(threads, |it| it.min(threads)),
        };
        self.in_the_way.set(Some(threads));
        let mut names = thread_names();
        names.dedup();
        names.truncate(8);
        let names = match names.is_empty() {
            true => String::new(),
            false => format!(" (among them {})", names.join(", ")),
        };
        let origin = multi_worker::worker_index().map_or("", |_| IN_WORKER);
        let message = format!(
            "cannot fork safely, because the program has {threads} threads{names}{origin}; {advice}"
        );
        Err(Failure::text(ErrorKind::NotStarted, message))
    }

    /// The parent's end and the fork's.
    fn sockets(&self) -> Option<(Socket, Socket)> {
        let (ours, theirs) = self.passes_descriptors.then(socket_pair)?.ok()?;
        (!self.options.is_confined() || theirs.shrink_buffer().is_ok()).then_some((ours, theirs))
    }

    /// It is kept for as long as there may be workers. A confined parent calls no `exec`.
    fn exec_socket(&self) -> Option<Arc<ExecSocket>> {
        if self.options.is_confined() {
            return None;
        }
        let mut exec_socket = self.exec_socket.borrow_mut();
        *exec_socket = exec_socket.take().or_else(ExecSocket::get);
        exec_socket.clone()
    }
}
