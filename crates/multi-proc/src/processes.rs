//! The backend that forks.

use crate::ProcessGroup;
use crate::map::Forks;
use multi_core::backend::{Config, is_endless};
use multi_core::{Backend, Configure, Context, Outcome, Stream, TaskError};
use multi_fork::ForkOptions;
use multi_link::Options;
use multi_link::relay::Carrier;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// The backend that gives each task a forked process. See [`Backend`] and [`Configure`] for more
/// methods.
///
/// A task sees a copy-on-write snapshot of the program, so it can borrow anything, and its writes
/// stay in the child. Its value comes back through serde. A crash costs only that task, and a task
/// that ignores its deadline or cancellation is killed. The programs that it has started then end
/// too.
///
/// It runs on a new thread of the child, so its thread-locals are its own, random state included.
/// The child has none of the program's signal handlers, except those of faults such as SIGSEGV. It
/// leaves SIGINT and SIGHUP to its parent, and on SIGTERM it finishes its task.
///
/// **Forking is refused while the program has other threads**, apart from this library's idle
/// ones: tasks then fail with [`NotStarted`](multi_core::ErrorKind::NotStarted). Programs with
/// threads, and so every `#[test]`, use a [`Pool`](crate::Pool) or [`isolate`](crate::isolate).
///
/// A task must not join or drop the `JoinHandle` of a thread that its parent started, even a
/// finished one: in the child, the C library reuses what the handle points to.
///
/// Workers see only the items that were read before their fork. So `map` reads all its input first,
/// and forks once for each worker. `map_each` and `stream` fork for each batch, which starts at one
/// item and grows while items are quick. A worker's death costs only the item that it was running.
///
/// A batch grows while the forks would take over a tenth of the time, up to 262,144 items. Reading pauses
/// while half of the free descriptors are taken. A stream reads its input inside `next`, so a read that
/// blocks holds up outcomes.
///
/// # The child
///
/// - The task's stack has the size of `ulimit -s`. That is capped at 1 GiB, and past 8 MiB at a sixteenth of
///   `ulimit -v`. The task's thread-locals are dropped before the process ends.
/// - It has the parent's open files and sockets, and shares their positions.
/// - Groups nest, but the parent's groups and pools cannot be used. A captured context still ends at its
///   deadline.
/// - It never returns into its parent's frames, and runs none of their destructors. It ends when its parent
///   does, even by SIGKILL, and when that calls `exec`.
/// - It ignores the signals that the program ignores. The programs that it starts get the defaults for
///   the others.
/// - It ends without exit handlers, so `-C instrument-coverage` counts its lines as never run. Put `%c` in
///   `LLVM_PROFILE_FILE`, and on Linux also build with `-C llvm-args=-runtime-counter-relocation`.
/// - The parent checks all that it reads from the child, but a child that has corrupted its own memory can
///   return a wrong value.
///
/// # The parent
///
/// A thread that has just finished gets 300 ms to go before a fork is refused. A fork takes longer the more
/// memory the parent has touched.
///
/// One library thread keeps the deadlines and looks for crashes every 10 ms, even while the program is busy.
/// With more than 33 processes, all quiet, that time grows to 0.3 ms for each process, and 200 ms at most.
///
/// Tasks run even if no descriptor is free, and a group that has ended leaves no zombie, descriptor or
/// mapping. If the program ignores SIGCHLD or reaps every child, a crash may be reported with the signal 0.
/// Linux 6.15 and later keep the real signal, for 52 processes at a time.
#[derive(Clone, Default)]
pub struct Processes {
    pub(crate) config: Config,
    pub(crate) options: Options,
    pub(crate) fork_options: ForkOptions,
}

impl Processes {
    /// A backend with no limit and no deadline.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives a cancelled or late task this long to stop by itself before it is killed. It is
    /// one second unless set.
    ///
    /// [`PoolBuilder::grace`](crate::PoolBuilder::grace) has the details.
    #[must_use]
    pub fn grace(mut self, time: Duration) -> Self {
        self.options.grace = time;
        self
    }

    /// Lets each task add `bytes` of private memory to its process. Past that,
    /// allocation fails, which in Rust code is a crash by SIGABRT. Memory counts once it is
    /// allocated, touched or not, and so do the stacks of new threads.
    ///
    /// Where the OS does not refuse it, as on macOS or with an allocator that reserves memory
    /// ahead, the process gets SIGKILL soon after it has touched that much.
    ///
    /// A map's worker that has grown by a quarter of the limit is replaced between two items.
    ///
    /// [`PoolBuilder::memory_limit`](crate::PoolBuilder::memory_limit) says what counts.
    #[must_use]
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.options.memory_limit = Some(bytes);
        self
    }

    /// Kills a task with SIGXCPU once it has used this much CPU time. The OS counts in whole
    /// seconds, so it may get up to one more.
    #[must_use]
    pub fn cpu_limit(mut self, time: Duration) -> Self {
        self.options.cpu_limit = Some(time);
        self
    }

    /// Calls `hook` in each new process, on the thread of its tasks and before the first.
    /// If it fails or panics, the task fails with `NotStarted`.
    #[must_use]
    pub fn on_start(
        mut self,
        hook: impl Fn() -> anyhow::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.fork_options.on_start = Some(Arc::new(hook));
        self
    }

    /// Also kills what tasks have left running on purpose, when their process ends. What a task has
    /// started is always killed if that task is killed or crashes.
    #[must_use]
    pub fn kill_descendants(mut self) -> Self {
        self.options.kill_descendants = true;
        self
    }

    /// Takes each task's standard output and error, merged, and keeps the last `bytes` for
    /// [`TaskError::output`]. A success drops them.
    ///
    /// It costs a descriptor for each running process, and a round trip for each item of a map.
    ///
    /// [`PoolBuilder::capture_output`](crate::PoolBuilder::capture_output) has its limits.
    #[must_use]
    pub fn capture_output(mut self, bytes: usize) -> Self {
        self.options.capture_output = Some(bytes);
        self
    }

    /// Refuses a value that encodes to more than `bytes`, with a
    /// [`Codec`](multi_core::ErrorKind::Codec) error, before any of it is sent. It is 1 GiB unless set.
    #[must_use]
    pub fn max_result_size(mut self, bytes: usize) -> Self {
        self.options.max_result_size = bytes;
        self
    }

    /// Brings errors of type `E` back whole, so that `downcast_ref` and `find` see them. Other
    /// types keep only their message, apart from `io::Error` and this library's errors.
    #[must_use]
    pub fn carry_error<E>(mut self) -> Self
    where
        E: Error + Serialize + DeserializeOwned + Send + Sync + 'static,
    {
        self.options.carriers.push(Carrier::of::<E>());
        self
    }

    /// Forks even though the program has other threads.
    ///
    /// If another thread holds the lock of Rust's `stdout` or of a C stream at the fork, the task's reply waits
    /// until the task is killed.
    ///
    /// # Safety
    ///
    /// The child has only the forking thread, and gets the others' memory as it is at that
    /// instant. Neither a task nor anything that it calls may use a lock that another thread could
    /// be holding, or data that it could be changing.
    ///
    /// That goes for what the library does in the child too: it allocates, flushes standard output,
    /// runs the panic hook, reads the environment, and starts a thread. So no other thread may
    /// be starting, exiting, panicking or changing the environment at a fork, or on macOS printing,
    /// and the allocator must survive one, as the system's does.
    #[must_use]
    pub unsafe fn assume_fork_safe(mut self) -> Self {
        self.fork_options.assume_fork_safe = true;
        self
    }
}

impl Configure for Processes {
    fn config_mut(&mut self) -> &mut Config {
        &mut self.config
    }
}

impl<T: Serialize + DeserializeOwned> Backend<T> for Processes {
    type Group = ProcessGroup<T>;

    fn group(&self) -> ProcessGroup<T> {
        ProcessGroup::new(self)
    }

    fn map<I, F>(&self, items: I, f: F) -> Vec<Result<T, TaskError>>
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        let (items, mut forks) = (items.into_iter(), Forks::new(self, f));
        if is_endless(&items) {
            return forks.map(self).collect(items, forks.ends());
        }
        forks.read_whole(items);
        forks.map(self).collect(forks.whole(), forks.ends())
    }

    fn map_each<I, F>(&self, items: I, f: F, each: impl FnMut(Outcome<T>))
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        let forks = Forks::new(self, f);
        forks
            .map(self)
            .for_each(items.into_iter(), forks.ends(), each);
    }

    fn stream<I, F, R>(&self, items: I, f: F, body: impl FnOnce(Stream<'_, T>) -> R) -> R
    where
        I: IntoIterator<IntoIter: Send, Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        let forks = Forks::new(self, f);
        forks
            .map(self)
            .stream_in_place(items.into_iter(), forks.ends(), body)
    }
}

impl fmt::Debug for Processes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Processes")
            .field("config", &self.config)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}
