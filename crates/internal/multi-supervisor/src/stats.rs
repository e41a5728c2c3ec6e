//! What the users of a set may know of it.

use crate::slots::Activity;
use crate::state::State;
use std::time::Duration;

/// A set at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// Its processes, with those that are starting, or that are gone but for their descendants.
    pub workers: usize,
    /// The workers that have a job.
    pub busy: usize,
    /// The workers that are ready for one.
    pub idle: usize,
    /// The jobs that no worker has claimed.
    pub unclaimed: usize,
    /// The jobs that have ended with a value.
    pub succeeded: u64,
    /// The jobs that have ended in any other way.
    pub failed: u64,
    /// The workers that were started in place of another.
    pub restarts: u64,
    /// The least time that a worker has taken to become ready.
    pub quickest_start: Option<Duration>,
    /// Whether some job has ended, and waits for what it has printed to be written.
    pub waits_for_output: bool,
    /// Whether a new worker should start now.
    pub wants_worker: bool,
}

impl State {
    pub fn stats(&self) -> Stats {
        Stats {
            workers: self.size(),
            busy: self.slots.count(Activity::Busy),
            idle: self.slots.count(Activity::Idle),
            unclaimed: self.jobs.unclaimed(),
            succeeded: self.jobs.succeeded,
            failed: self.jobs.failed,
            restarts: self.starts.restarts,
            quickest_start: self.starts.quickest,
            waits_for_output: self.jobs.waits_for_output(),
            wants_worker: self.wants_worker(),
        }
    }
}
