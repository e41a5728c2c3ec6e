//! The owner's handle.

use crate::options::Options;
use crate::team::Team;
use multi_core::Context;
use multi_core::backend::{Config, Engine, Outcomes, Roll, Task, Want, abandon};
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

/// A group of tasks on POSIX threads. See [`Group`](multi_core::Group) for its methods.
///
/// Any number of threads may spawn into it. Dropping it cancels the tasks, and blocks until their
/// threads have been joined.
#[must_use = "dropping a group cancels its tasks"]
pub struct PthreadGroup<T: Send>(Arc<Team<T>>);

impl<T: Send> PthreadGroup<T> {
    pub(crate) fn new(config: &Config, capacity: Option<usize>, options: Options) -> Self {
        Self(Arc::new(Team::new(config, capacity, options)))
    }
}

// SAFETY: the team has one roll, admits a task before `push` returns, and ends it only after it has
// been dropped or its thread has been joined. `block` runs no user code outside `contain`.
unsafe impl<T: Send> Engine for PthreadGroup<T> {
    type Value = T;

    fn roll(&self) -> &Roll {
        self.0.roll()
    }

    unsafe fn start<F>(&self, name: Option<String>, task: F, wait: bool) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<T> + Send,
    {
        // SAFETY: the caller keeps the task's borrows valid while the roll counts it.
        let erase = |task| unsafe { Task::new(task) };
        self.0.as_caller(|| self.0.push(name, task, wait, erase))
    }

    fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<T>) -> R) -> R {
        self.0.outcomes(visit)
    }

    fn block(&self, want: Want, deadline: Option<Instant>, ready: impl FnMut() -> bool) -> bool {
        // An inherited group's thread handles must not be joined.
        !self.roll().is_inherited() && self.0.block(want, deadline, ready)
    }

    fn keep_up(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            !self.roll().is_inherited(),
            "the group's threads are in the parent process; make a new group in the child"
        );
        let refused =
            "the OS refused the thread that joins the others; raise the limit on threads or memory";
        self.0
            .hire_keeper()
            .map_err(|error| anyhow::Error::new(error).context(refused))
    }
}

impl<T: Send> Drop for PthreadGroup<T> {
    fn drop(&mut self) {
        if self.roll().is_inherited() {
            // Its thread handles mean nothing in this process.
            return std::mem::forget(Arc::clone(&self.0));
        }
        self.0.as_caller(|| abandon(self));
        self.0.disband();
    }
}

impl<T: Send> fmt::Debug for PthreadGroup<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PthreadGroup")
            .field("tasks_left", &self.roll().left())
            .finish_non_exhaustive()
    }
}
