//! Workers that are fresh copies of the executable.

mod builder;
mod code;
mod entry;
mod launcher;
mod roster;
mod work;

pub use builder::PoolBuilder;
pub use entry::{init, init_before_main};
pub(crate) use roster::Seat;

use crate::link::Bell;
use crate::squad::{Member, Owner};
use launcher::Launcher;
use multi_core::backend::{Config, Failure, Label, task_error};
use multi_core::{Context, ErrorKind, Outcome, TaskError};
use multi_runtime::generation;
use roster::Roster;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::{fmt, iter, mem};

/// Worker processes for a program that has threads, or a heap too large to fork cheaply.
///
/// Workers are fresh copies of the executable, so the program must call [`init`] first. A task is a
/// function, or a closure that captures nothing, and its argument and value pass through serde.
///
/// ```
/// use multi_proc::prelude::*;
///
/// fn main() -> anyhow::Result<()> {
///     multi_proc::init();
///     let (pool, ctx) = (Pool::new(2)?, Context::new());
///
///     let crashed = pool.call(&ctx, (), |_, ()| -> anyhow::Result<()> { std::process::abort() });
///     assert_eq!(crashed.unwrap_err().to_string(), "killed by SIGABRT");
///     assert_eq!(pool.call(&ctx, 20, |_, n: u64| Ok(n + 1))?, 21);
///     Ok(())
/// }
/// ```
///
/// Any number of threads may use a pool at once, and are served in turn. A crash, time-out or
/// cancellation costs that one call, and the worker is replaced when one is next needed. No task
/// runs twice. Statics and leaks stay in a worker from one task to the next.
///
/// Dropping the pool ends its workers, and blocks until they are gone. They also die with the
/// program.
pub struct Pool {
    roster: Arc<Roster>,
    launcher: Launcher,
    generation: u32,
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
    /// The task has no value, for any reason in [`ErrorKind`].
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
        let mut result = None;
        work::run(self, ctx, iter::once(argument), task, true, |outcome| {
            result = Some(outcome.result)
        });
        result.expect("every item has an outcome")
    }

    /// Calls `task` on every item, and blocks until it has one result for each, in the order of
    /// the input. It uses the workers that other callers leave free, and takes turns with them.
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
        let items = items.into_iter();
        crate::ordered::in_order(|each| self.map_each(ctx, items, task, each))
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
        work::run(self, ctx, items.into_iter(), task, false, each);
    }

    /// A squad for this pool's workers.
    fn squad(&self, ctx: Option<&Context>) -> Owner {
        let mut config = Config::default();
        (config.parent, config.task_timeout) = (ctx.cloned(), self.launcher.task_timeout);
        let owner = Owner::new(&config, Arc::clone(&self.launcher.options));
        let _: Result<&Bell, _> = owner.bell(|| Ok(self.launcher.next_bell()));
        owner
    }

    fn check_process(&self) -> Result<(), Failure> {
        if self.generation == generation() {
            return Ok(());
        }
        Err(Failure::text(
            ErrorKind::NotStarted,
            "a forked child cannot use its parent's pool; build a pool in the child",
        ))
    }

    /// Starts every worker, and blocks until all are ready.
    fn fill(&self) -> Result<(), Failure> {
        let owner = self.squad(None);
        for (seat, _) in iter::from_fn(|| self.roster.try_take()) {
            owner.join(Member::lent(self.launcher.launch(&seat)?, seat));
        }
        owner.wait_for_start()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.check_process().is_err() {
            // The workers are not this process's children, and their links are not mapped in it.
            return mem::forget(Arc::clone(&self.roster));
        }
        let owner = self.squad(None);
        let places: Vec<_> = iter::from_fn(|| self.roster.try_take()).collect();
        for (seat, worker) in places {
            worker
                .into_iter()
                .zip([seat])
                .for_each(|(worker, seat)| owner.join(Member::lent(worker, seat)));
        }
        owner.dismiss_all();
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("workers", &self.launcher.workers)
            .finish_non_exhaustive()
    }
}

/// Calls `task` with `argument` in one fresh process, and blocks until that is gone.
///
/// The process has no threads of the program's, so [`Processes`](crate::Processes) can fork in it.
/// For a time limit or any other option, use a [`Pool`] of one.
///
/// ```
/// fn main() -> anyhow::Result<()> {
///     multi_proc::init();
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
    let pool = Pool::builder()
        .workers(1)
        .empty()
        .map_err(|failure| task_error(Label::NONE, failure))?;
    pool.call(&Context::new(), argument, task)
}
