//! The few things that a backend's group must do.

use super::outcomes::Outcomes;
use super::roll::Roll;
use super::task_count::Want;
use crate::context::Context;
use std::time::Instant;

/// The part of a group that differs between backends. Every engine is a [`Group`](crate::Group).
///
/// # Safety
///
/// Scopes lend their caller's data on the strength of these:
///
/// - [`roll`](Self::roll) always returns the same roll.
/// - A task that [`start`](Self::start) accepts is admitted to that roll before `start` returns,
///   and is counted as ended only once it has been run or dropped.
/// - [`block`](Self::block) returns true only when `ready` has, and does not unwind while a task is left.
pub unsafe trait Engine {
    /// What the tasks return.
    type Value;

    /// The group's bookkeeping.
    fn roll(&self) -> &Roll;

    /// Starts `task`, or queues it. At the limit it blocks if `wait` is set.
    ///
    /// # Errors
    ///
    /// The group is full, and `wait` is not set.
    ///
    /// # Safety
    ///
    /// Whatever `task` borrows must stay valid until the roll is next idle.
    unsafe fn start<F>(&self, name: Option<String>, task: F, wait: bool) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<Self::Value> + Send;

    /// Calls `visit` on the outcomes of at least the tasks that the roll counts as ended.
    fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<Self::Value>) -> R) -> R;

    /// Blocks until `ready` is true or `deadline` passes, and says which. An engine that does its
    /// collecting on the waiting thread does it here.
    fn block(&self, want: Want, deadline: Option<Instant>, ready: impl FnMut() -> bool) -> bool {
        self.roll().wait_until(want, deadline, ready)
    }

    /// From now on, tasks must be counted as ended even while nobody blocks.
    ///
    /// # Errors
    ///
    /// The OS refused what that takes.
    fn keep_up(&self) -> anyhow::Result<()> {
        Ok(())
    }
}
