//! What a pool is doing.

use multi_supervisor::Stats;

/// A pool at one moment, from [`Pool::stats`](crate::Pool::stats). An item of a map counts as a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolStats {
    /// The worker processes that exist, with those that are starting or leaving.
    pub workers: usize,
    /// The workers that are running a task.
    pub busy: usize,
    /// The calls that no worker has taken up yet.
    pub waiting: usize,
    /// The calls whose tasks have returned a value.
    pub succeeded: u64,
    /// The calls that were accepted, and have ended in any other way.
    pub failed: u64,
    /// The workers that were started in place of one that had died or been recycled.
    pub restarts: u64,
}

impl PoolStats {
    pub(crate) fn new(stats: Stats) -> Self {
        Self {
            workers: stats.workers,
            busy: stats.busy,
            waiting: stats.unclaimed,
            succeeded: stats.succeeded,
            failed: stats.failed,
            restarts: stats.restarts,
        }
    }
}
