//! The owner's handle.

use crate::queue::Queue;
use multi_core::Context;
use multi_core::backend::{Config, Engine, Outcomes, Roll, Task, Want, abandon};
use multi_runtime::CallerSpan;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

/// A group of tasks on reused threads. See [`Group`](multi_core::Group) for its methods.
///
/// Any number of threads may spawn into it. Dropping it cancels the tasks, and blocks until they
/// have ended.
#[must_use = "dropping a group cancels its tasks"]
pub struct ThreadGroup<T: Send> {
    queue: Arc<Queue<T>>,
    detached: bool,
}

impl<T: Send> ThreadGroup<T> {
    pub(crate) fn new(config: &Config, capacity: Option<usize>) -> Self {
        Self {
            queue: Arc::new(Queue::new(config, capacity)),
            detached: false,
        }
    }

    /// Lets the tasks run on, and drops each outcome as it comes. They do not keep the program from exiting.
    ///
    /// The group's deadline and parent still apply, and a clone of its context can cancel it.
    pub fn detach(mut self)
    where
        T: 'static,
    {
        self.detached = true;
        if !self.roll().is_inherited() {
            self.queue.detach();
        }
    }
}

// SAFETY: the queue has one roll, admits a task before `push` returns, and ends it only after it
// has been run or dropped.
unsafe impl<T: Send> Engine for ThreadGroup<T> {
    type Value = T;

    #[inline]
    fn roll(&self) -> &Roll {
        self.queue.roll()
    }

    #[inline]
    unsafe fn start<F>(&self, name: Option<String>, task: F, wait: bool) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<T> + Send,
    {
        let span = CallerSpan::current();
        // SAFETY: the caller keeps the task's borrows valid while the roll counts it.
        let erase = |task: F| unsafe { Task::new(|context| span.run(|| task(context))) };
        self.queue.push(name, task, wait, erase)
    }

    fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<T>) -> R) -> R {
        self.queue.outcomes(visit)
    }

    fn block(
        &self,
        want: Want,
        deadline: Option<Instant>,
        mut ready: impl FnMut() -> bool,
    ) -> bool {
        let roll = self.roll();
        if want == Want::Idle && roll.is_closed() && !ready() {
            self.queue.stand_by();
        }
        roll.wait_until(want, deadline, ready)
    }
}

impl<T: Send> Drop for ThreadGroup<T> {
    fn drop(&mut self) {
        if !self.detached {
            abandon(self);
        }
    }
}

impl<T: Send> fmt::Debug for ThreadGroup<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThreadGroup")
            .field("tasks_left", &self.roll().left())
            .finish_non_exhaustive()
    }
}
