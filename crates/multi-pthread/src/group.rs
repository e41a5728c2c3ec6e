//! The owner's handle.

use crate::options::Options;
use crate::queue::Queue;
use multi_core::Context;
use multi_core::backend::{Config, Engine, Outcomes, Roll, Task, Want, abandon};
use multi_runtime::CallerSpan;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

/// A group of tasks on POSIX threads. See [`Group`](multi_core::Group) for its methods.
///
/// Any number of threads may spawn into it. Dropping it cancels the tasks, and blocks until their
/// threads have been joined.
#[must_use = "dropping a group cancels its tasks"]
pub struct PthreadGroup<T: Send>(Arc<Queue<T>>);

impl<T: Send> PthreadGroup<T> {
    pub(crate) fn new(config: &Config, capacity: Option<usize>, options: Options) -> Self {
        Self(Arc::new(Queue::new(config, capacity, options)))
    }
}

// SAFETY: the queue has one roll, admits a task before `push` returns, and ends it only after it has
// been run or dropped.
unsafe impl<T: Send> Engine for PthreadGroup<T> {
    type Value = T;

    fn roll(&self) -> &Roll {
        self.0.roll()
    }

    unsafe fn start<F>(&self, name: Option<String>, task: F, wait: bool) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<T> + Send,
    {
        let span = CallerSpan::current();
        // SAFETY: the caller keeps the task's borrows valid while the roll counts it.
        let erase = |task: F| unsafe { Task::new(|context| span.run(|| task(context))) };
        self.0.as_caller(|| self.0.push(name, task, wait, erase))
    }

    fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<T>) -> R) -> R {
        self.0.outcomes(visit)
    }

    fn block(&self, want: Want, deadline: Option<Instant>, ready: impl FnMut() -> bool) -> bool {
        // Nothing ends the tasks of an inherited group.
        !self.roll().is_inherited() && self.roll().wait_until(want, deadline, ready)
    }

    fn keep_up(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            !self.roll().is_inherited(),
            "the group's threads are in the parent process; make a new group in the child"
        );
        Ok(())
    }
}

impl<T: Send> Drop for PthreadGroup<T> {
    fn drop(&mut self) {
        if self.roll().is_inherited() {
            // Its thread handles mean nothing in this process.
            return std::mem::forget(Arc::clone(&self.0));
        }
        self.0.as_caller(|| abandon(self));
        self.0.join_ended();
    }
}

impl<T: Send> fmt::Debug for PthreadGroup<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PthreadGroup")
            .field("tasks_left", &self.roll().left())
            .finish_non_exhaustive()
    }
}
