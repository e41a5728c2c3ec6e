//! The pool itself, and `isolate`.

use crate::call::Kind;
use crate::map::PoolMap;
use crate::task::Names;
use crate::{Call, PoolBuilder, PoolStats, Replies, ReplySender, task};
use multi_core::backend::{Config, Failure, Label, still_running};
use multi_core::{Context, Outcome, StillRunning, Stream, TaskError};
use multi_os::clock::{self, NEVER};
use multi_supervisor::WorkerSet;
use multi_supervisor::supervisor::Supervisor;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// Worker processes for a program that has threads, or a heap too large to fork cheaply.
///
/// It needs no set-up, in a program, a test or a shared library: workers are fresh copies of the
/// executable, which stop short of `main`. A task is a function, or a closure that captures nothing,
/// and its argument and value pass through serde.
///
/// ```
/// use multi_proc::prelude::*;
///
/// fn main() -> anyhow::Result<()> {
///     let (pool, ctx) = (Pool::new(2)?, Context::new());
///
///     let crashed = pool.call(&ctx, (), |_, ()| -> anyhow::Result<()> { std::process::abort() });
///     assert_eq!(crashed.unwrap_err().to_string(), "killed by SIGABRT");
///     assert_eq!(pool.call(&ctx, 20, |_, n: u64| Ok(n + 1))?, 21);
///     Ok(())
/// }
/// ```
///
/// Any number of threads may use a pool at once. Calls start in the order they came, and maps share
/// the workers with them by time. A crash, time-out or cancellation costs that one call, and the worker is
/// replaced. No task runs twice. Statics and leaks stay in a worker from one task to the next.
/// A task runs in the directory that its caller had at the call, or at the start of the map.
///
/// Dropping the pool cancels its calls, ends its workers, and blocks until they are gone. They also
/// die with the program: a busy worker at once, while an idle one gets a second to leave in good order.
///
/// # Workers
///
/// A worker runs the program's constructors. It has the program's arguments, except with musl, and the
/// environment as it is when the worker starts. A variable and a socket mark it as a worker. It takes
/// both away before `main`, so the programs that it starts inherit neither.
///
/// It starts in the directory that the program had at `build`. If `on_start` or the state changes its
/// directory or its root, it stays there for every call.
///
/// A worker that dies is replaced at once, and one that dies while idle costs no call. If the replacement
/// cannot start, calls wait for the workers that are left. If none is left they fail with `NotStarted`, and
/// the next call brings another try. Where the OS lacks descriptors, processes or memory, each try fails
/// only one call or item. The pauses between tries double from 10 ms, and after about a second the rest
/// fail too.
///
/// # Limits
///
/// - A task is named by its place in the executable, or in the shared library that has the pool. A
///   function that lives in another file is refused.
/// - A constructor cannot build a pool, since each worker would run it too. `on_start` and a state can,
///   but only a few levels deep: seven for pools of one or two workers, and two for the largest.
/// - Both sides check that they are the same build. On Linux, workers still start after the executable has
///   been replaced or deleted.
/// - A setuid or setgid program cannot start workers, and never becomes one.
/// - A forked child cannot use its parent's pool.
pub struct Pool {
    pub(crate) set: WorkerSet,
    pub(crate) supervisor: Arc<Supervisor>,
    /// The `limit` and the `read_ahead` of its maps.
    pub(crate) config: Config,
}

impl Pool {
    /// Starts a pool of `workers`, and blocks until they are ready.
    ///
    /// # Errors
    ///
    /// As [`PoolBuilder::build`].
    pub fn new(workers: usize) -> Result<Self, TaskError> {
        Self::builder().workers(workers).build()
    }

    /// The options of a pool.
    pub fn builder() -> PoolBuilder {
        PoolBuilder::default()
    }

    /// Calls `task` with `argument` in a worker, and blocks until it has ended.
    ///
    /// The task's context ends with `ctx`, or at the pool's `task_timeout`. Its worker is killed if
    /// it goes on for longer than the pool's `grace` after that.
    ///
    /// # Errors
    ///
    /// The task has no value, for any reason in [`ErrorKind`](multi_core::ErrorKind).
    pub fn call<A, T>(
        &self,
        ctx: &Context,
        argument: A,
        task: fn(&Context, A) -> anyhow::Result<T>,
    ) -> Result<T, TaskError>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.start(ctx, argument, task::plain(task), Kind::Blocking)
            .wait()
    }

    /// As [`call`](Self::call), but it returns at once. The [`Call`] borrows nothing, and is a
    /// future for any executor.
    ///
    /// It encodes the argument before it returns. If `ctx` ends, a task that waits never runs, and one that
    /// runs has its `grace`; a value that it still returns is kept. If the pool is dropped, the task is
    /// cancelled, and the call still gives its outcome.
    pub fn submit<A, T>(
        &self,
        ctx: &Context,
        argument: A,
        task: fn(&Context, A) -> anyhow::Result<T>,
    ) -> Call<T>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.start(ctx, argument, task::plain(task), Kind::Submitted)
    }

    /// As [`submit`](Self::submit), for a task that sends any number of replies as it runs.
    ///
    /// ```
    /// use multi_proc::prelude::*;
    /// use multi_proc::ReplySender;
    ///
    /// fn count(_: &Context, end: u32, out: &mut ReplySender<u32>) -> anyhow::Result<()> {
    ///     (0..end).try_for_each(|n| Ok(out.send(&n)?))
    /// }
    ///
    /// fn main() -> anyhow::Result<()> {
    ///     let pool = Pool::new(1)?;
    ///     let replies = pool.submit_streaming(&Context::new(), 3, count);
    ///     assert_eq!(replies.into_iter().collect::<Result<Vec<_>, _>>()?, [0, 1, 2]);
    ///     Ok(())
    /// }
    /// ```
    ///
    /// It takes no thread and no descriptor. A reader that is behind holds back its own task, which
    /// keeps its worker meanwhile, and whose deadline still runs. `max_result_size` is for each reply.
    ///
    /// A reply that closely follows another may wait a millisecond for the next.
    pub fn submit_streaming<A, T>(
        &self,
        ctx: &Context,
        argument: A,
        task: fn(&Context, A, &mut ReplySender<T>) -> anyhow::Result<()>,
    ) -> Replies<T>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        Replies::new(self.start(ctx, argument, task::streaming(task), Kind::Streaming))
    }

    /// Calls `task` on every item, and blocks until it has one result for each, in the order of
    /// the input. It shares the workers with other callers by time.
    ///
    /// Items go to the workers in batches, with no round trip for each. A worker may be kept free for a moment
    /// for a map that has had less time than the calls. If items or values hold descriptors, the map reads
    /// only four ahead for each worker.
    ///
    /// # Panics
    ///
    /// If the iterator does, after the tasks that were running have ended.
    #[must_use = "the results hold the errors"]
    pub fn map<A, T>(
        &self,
        ctx: &Context,
        items: impl IntoIterator<Item = A>,
        task: fn(&Context, A) -> anyhow::Result<T>,
    ) -> Vec<Result<T, TaskError>>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.items(ctx, task::plain(task))
            .collect(items.into_iter())
    }

    /// As [`map`](Self::map), but it hands each outcome to `each` as it arrives, on the calling
    /// thread, and reads only a bounded way ahead in `items`.
    ///
    /// After a cancellation the remaining items are reported as skipped, unless the iterator's
    /// `size_hint` says that it is endless, as that of `0..` does.
    ///
    /// # Panics
    ///
    /// If the iterator or `each` does, after the tasks that were running have ended.
    pub fn map_each<A, T>(
        &self,
        ctx: &Context,
        items: impl IntoIterator<Item = A>,
        task: fn(&Context, A) -> anyhow::Result<T>,
        each: impl FnMut(Outcome<T>),
    ) where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.items(ctx, task::plain(task))
            .for_each(items.into_iter(), each);
    }

    /// As [`Backend::stream`](multi_core::Backend::stream): it calls `task` on the items as they are
    /// read, on a thread of their own, and gives `body` the outcomes in order.
    ///
    /// # Panics
    ///
    /// If the iterator or `body` does, after the tasks that were running have ended.
    pub fn stream<A, T, R>(
        &self,
        ctx: &Context,
        items: impl IntoIterator<Item = A, IntoIter: Send>,
        task: fn(&Context, A) -> anyhow::Result<T>,
        body: impl FnOnce(Stream<'_, T>) -> R,
    ) -> R
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.items(ctx, task::plain(task))
            .stream(items.into_iter(), body)
    }

    /// What the pool is doing now, and has done. In a forked child it is all zeros.
    #[must_use]
    pub fn stats(&self) -> PoolStats {
        match self.set.is_inherited() {
            true => PoolStats::default(),
            false => PoolStats::new(self.set.step()),
        }
    }

    /// Refuses new calls and maps with [`NotStarted`](multi_core::ErrorKind::NotStarted), and blocks
    /// until those that were accepted have ended and the workers have left, or for `timeout`.
    ///
    /// A SIGTERM for the whole process group makes idle workers leave. They are replaced unless this has
    /// been called.
    ///
    /// # Errors
    ///
    /// Some had not ended at the timeout. They have been cancelled, and get their `grace`. They are
    /// numbered in the order they came, with one number for a whole map.
    pub fn shutdown(&self, timeout: Duration) -> Result<(), StillRunning> {
        if self.set.is_inherited() {
            return Ok(());
        }
        self.set.close(clock::after(clock::now(), timeout));
        let left = self.set.cancel_all("the pool was shut down");
        let labels = left
            .into_iter()
            .map(|number| Label::unnamed(number as usize));
        still_running(labels.collect()).map_or(Ok(()), Err)
    }

    #[inline]
    pub(crate) fn start<T: Serialize + DeserializeOwned>(
        &self,
        ctx: &Context,
        argument: impl Serialize,
        task: Result<Names, Failure>,
        kind: Kind,
    ) -> Call<T> {
        Call::start(&self.set, ctx, argument, task, kind)
    }

    pub(crate) fn items(&self, ctx: &Context, task: Result<Names, Failure>) -> PoolMap<'_> {
        PoolMap::new(&self.set, &self.config, ctx, task)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if !self.set.is_inherited() {
            self.set.cancel_all("the pool was dropped");
            self.set.close(NEVER);
            self.supervisor.join();
            multi_output::wait_for_callbacks();
        }
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("workers", &self.config.map_limit())
            .finish_non_exhaustive()
    }
}

/// Calls `task` with `argument` in one fresh process, and blocks until that is gone.
///
/// The process has no threads of the program's, so `Processes` can fork in it.
/// For a time limit or any other option, use [`PoolBuilder::isolate`].
///
/// ```
/// fn main() -> anyhow::Result<()> {
///     let pid = multi_proc::isolate((), |_, ()| Ok(std::process::id()))?;
///     assert_ne!(pid, std::process::id());
///     Ok(())
/// }
/// ```
///
/// # Errors
///
/// As [`PoolBuilder::build`] and [`Pool::call`].
pub fn isolate<A, T>(
    argument: A,
    task: fn(&Context, A) -> anyhow::Result<T>,
) -> Result<T, TaskError>
where
    A: Serialize + DeserializeOwned,
    T: Serialize + DeserializeOwned,
{
    Pool::builder().isolate(argument, task)
}
