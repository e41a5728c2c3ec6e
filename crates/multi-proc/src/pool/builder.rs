//! The options of a pool.

use super::Pool;
use super::launcher::Launcher;
use super::roster::Roster;
use crate::options::Options;
use multi_core::backend::{Config, Failure, Label, task_error};
use multi_core::{ErrorKind, TaskError};
use multi_runtime::generation;
use multi_wire::relay::Carrier;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::error::Error;
use std::time::Duration;

/// The options of a [`Pool`]. [`Pool::builder`] makes one.
#[derive(Clone, Debug, Default)]
#[must_use = "call `build` to start the pool"]
pub struct PoolBuilder {
    pub(super) workers: Option<usize>,
    pub(super) task_timeout: Option<Duration>,
    pub(super) recycle_after: Option<usize>,
    pub(super) on_start: Option<fn() -> anyhow::Result<()>>,
    pub(super) options: Options,
}

impl PoolBuilder {
    /// Keeps `count` worker processes. It is one for each core unless set.
    pub fn workers(mut self, count: usize) -> Self {
        self.workers = Some(count);
        self
    }

    /// Cancels each task's context this long after a worker takes it up. A task that stops or is
    /// killed for that has failed with [`TimedOut`](ErrorKind::TimedOut).
    pub fn task_timeout(mut self, timeout: Duration) -> Self {
        self.task_timeout = Some(timeout);
        self
    }

    /// Gives a cancelled or late task this long to stop by itself before its worker gets SIGKILL.
    /// It is one second unless set.
    pub fn grace(mut self, time: Duration) -> Self {
        self.options.grace = time;
        self
    }

    /// Lets each worker grow by `bytes` of private memory, over all its tasks. Otherwise as
    /// [`Processes::memory_limit`](crate::Processes::memory_limit).
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.options.memory_limit = Some(bytes);
        self
    }

    /// As [`Processes::max_result_size`](crate::Processes::max_result_size).
    pub fn max_result_size(mut self, bytes: usize) -> Self {
        self.options.max_result_size = bytes;
        self
    }

    /// Replaces a worker once it has run this many tasks, which bounds what a leak can grow to.
    pub fn recycle_after(mut self, tasks: usize) -> Self {
        self.recycle_after = Some(tasks);
        self
    }

    /// Calls `hook` in each new worker, before its first task. It may take a minute, or the
    /// `task_timeout` if that is longer. If it fails or panics, the worker has not started.
    pub fn on_start(mut self, hook: fn() -> anyhow::Result<()>) -> Self {
        self.on_start = Some(hook);
        self
    }

    /// As [`Processes::carry_error`](crate::Processes::carry_error).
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
    /// The kind is [`NotStarted`](ErrorKind::NotStarted): [`init`](crate::init) has not been called,
    /// `workers` or `recycle_after` is 0, the program is setuid or setgid, or a worker could not
    /// start.
    pub fn build(self) -> Result<Pool, TaskError> {
        let filled = self.empty().and_then(|pool| pool.fill().map(|()| pool));
        filled.map_err(|failure| task_error(Label::NONE, failure))
    }

    /// A pool whose workers start when they are first needed.
    pub(super) fn empty(self) -> Result<Pool, Failure> {
        for (option, value) in [
            ("workers", self.workers),
            ("recycle_after", self.recycle_after),
        ] {
            if value == Some(0) {
                return Err(Failure::text(
                    ErrorKind::NotStarted,
                    format!("{option}(0) would never run a task; give at least 1"),
                ));
            }
        }
        let workers = self
            .workers
            .unwrap_or_else(|| Config::default().map_limit());
        let launcher = Launcher::new(self, workers)?;
        Ok(Pool {
            roster: Roster::new(workers),
            launcher,
            generation: generation(),
        })
    }
}
