//! A process for each task.

use super::Processes;
use super::forker::Forker;
use crate::squad::{Member, decode};
use multi_core::Context;
use multi_core::backend::{Engine, Outcomes, Roll, Task, Want, abandon};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::RefCell;
use std::fmt;
use std::marker::PhantomData;
use std::time::Instant;

/// A group of tasks in forked processes. See [`Group`](multi_core::Group) for its methods.
///
/// It stays on the thread that made it, so a task cannot spawn into it. Dropping it cancels the
/// tasks, and blocks until their processes are gone.
#[must_use = "dropping a group cancels its tasks"]
pub struct ProcessGroup<T: Serialize + DeserializeOwned> {
    forker: Forker,
    limit: usize,
    outcomes: RefCell<Outcomes<T>>,
    /// On Linux a child is killed when the thread that forked it ends.
    same_thread: PhantomData<*const ()>,
}

impl<T: Serialize + DeserializeOwned> ProcessGroup<T> {
    pub(super) fn new(backend: &Processes) -> Self {
        Self {
            forker: Forker::new(backend, true),
            limit: backend.config.limit.unwrap_or(usize::MAX),
            outcomes: RefCell::default(),
            same_thread: PhantomData,
        }
    }

    /// Decodes the values that have arrived.
    fn collect(&self) {
        for (label, report) in self.forker.owner.take_reports() {
            let report = decode(self.roll().judge(), &label, report);
            self.outcomes.borrow_mut().store(&label, report);
        }
    }
}

// SAFETY: the owner has one roll. `start` admits every task that it accepts, and the squad ends one
// only after it has dropped the parent's copy. All user code in `attend` runs under `attempt`.
unsafe impl<T: Serialize + DeserializeOwned> Engine for ProcessGroup<T> {
    type Value = T;

    fn roll(&self) -> &Roll {
        self.forker.owner.roll()
    }

    unsafe fn start<F>(&self, name: Option<String>, task: F, wait: bool) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<T> + Send,
    {
        let (owner, roll) = (&self.forker.owner, self.roll());
        let (judge, context) = (roll.judge(), roll.judge().context());
        if !owner.attend((!wait).then(Instant::now), || {
            roll.left() < self.limit || context.is_cancelled()
        }) {
            return Err(task);
        }
        let mut task = Some(task);
        let run = |call: crate::child::Call<'_>| {
            call.answer(task.take().expect("the process has one job"))
        };
        let forked = (!context.is_cancelled()).then(|| self.forker.fork(run));
        let keep = move |_: &Context| {
            drop(task);
            Ok(())
        };
        // SAFETY: the caller keeps the task's borrows valid while the roll counts it.
        let (copy, label) = (unsafe { Task::new(keep) }, roll.admit(name));
        match forked {
            Some(Ok(worker)) => {
                owner.join(Member::for_task(worker, label, copy));
                owner.catch_up();
            }
            Some(Err(failure)) => {
                owner.end(label.clone(), Err(judge.failed(&label, failure)), copy)
            }
            None => owner.end(label.clone(), Err(judge.skipped(&label, ())), copy),
        }
        self.collect();
        Ok(())
    }

    fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<T>) -> R) -> R {
        self.collect();
        visit(&mut self.outcomes.borrow_mut())
    }

    fn block(&self, _: Want, deadline: Option<Instant>, ready: impl FnMut() -> bool) -> bool {
        // An inherited group's links are not mapped in this process.
        !self.roll().is_inherited() && self.forker.owner.attend(deadline, ready)
    }
}

impl<T: Serialize + DeserializeOwned> Drop for ProcessGroup<T> {
    fn drop(&mut self) {
        abandon(self);
    }
}

impl<T: Serialize + DeserializeOwned> fmt::Debug for ProcessGroup<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProcessGroup")
            .field("tasks_left", &self.roll().left())
            .finish_non_exhaustive()
    }
}
