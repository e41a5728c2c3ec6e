//! A process for each task.

use super::Processes;
use super::forker::Forker;
use super::owner::{Held, Owner};
use crate::child::{Call, Jobs};
use crate::clock::{self, Anchor};
use crate::link::{FIRST_JOB, JobHead, Listening};
use crate::set::{Client, Job, State};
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
    owner: Held,
    forker: Forker,
    limit: usize,
    outcomes: RefCell<Outcomes<T>>,
    /// Forking is for a program with one thread.
    same_thread: PhantomData<*const ()>,
}

impl<T: Serialize + DeserializeOwned> ProcessGroup<T> {
    pub(super) fn new(backend: &Processes) -> Self {
        let (owner, forker) = Owner::hold(backend, None);
        Self {
            owner,
            forker,
            limit: backend.config.limit.unwrap_or(usize::MAX),
            outcomes: RefCell::default(),
            same_thread: PhantomData,
        }
    }

    /// Decodes the values that have arrived.
    fn collect(&self) {
        let mut reports = Vec::new();
        self.owner.take_reports(&mut reports);
        for (label, report) in reports {
            let report = report.and_then(|mut it| it.value(false, self.roll().judge(), &label));
            self.outcomes.borrow_mut().store(&label, report);
        }
    }
}

// SAFETY: the owner has one roll. `start` admits every task that it accepts, and the owner ends one
// only after it has dropped the parent's copy. All user code in `attend` runs under `attempt`.
unsafe impl<T: Serialize + DeserializeOwned> Engine for ProcessGroup<T> {
    type Value = T;

    fn roll(&self) -> &Roll {
        &self.owner.roll
    }

    unsafe fn start<F>(&self, name: Option<String>, task: F, wait: bool) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<T> + Send,
    {
        let (owner, roll) = (&self.owner, self.roll());
        let (judge, context) = (roll.judge(), roll.judge().context());
        let has_room = || roll.left() < self.limit || context.is_cancelled();
        if !self.block(Want::Outcome, (!wait).then(Instant::now), has_room) {
            return Err(task);
        }
        let mut task = Some(task);
        let mut head = JobHead {
            deadline: Client::deadline(context),
            ..JobHead::default()
        };
        let forked = (!context.is_cancelled()).then(|| {
            let client = owner.open(&self.forker)?;
            let run = &mut |call: &mut Call<'_>| {
                call.answer(task.take().expect("the process has one job"))
            };
            // SAFETY: the task is `Send`.
            let newborn =
                unsafe { (self.forker).fork(client, (0, Jobs::One(FIRST_JOB, head)), run) };
            Ok((client, newborn?))
        });
        let keep = move |_: &Context| {
            drop(task);
            Ok(())
        };
        // SAFETY: the caller keeps the task's borrows valid while the roll counts it.
        let (copy, label) = (unsafe { Task::new(keep) }, roll.admit(name));
        match forked {
            Some(Ok((client, newborn))) => {
                head.index = label.index;
                owner.keep(label, copy);
                owner.step(client, |state: &mut State| {
                    state.adopt(newborn, client.id(), FIRST_JOB, Job::from(head));
                    state.catch_up();
                });
                owner.enrol();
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

    fn block(
        &self,
        want: Want,
        deadline: Option<Instant>,
        mut ready: impl FnMut() -> bool,
    ) -> bool {
        match self.owner.client() {
            // An inherited group's links are not mapped in this process.
            _ if self.roll().is_inherited() => false,
            None => self.roll().wait_until(want, deadline, ready),
            Some(_) if ready() => true,
            Some(client) => {
                let deadline = deadline.map_or(clock::NEVER, |it| Anchor::get().moment(Some(it)));
                self.owner
                    .attend(client, Listening::Replies, deadline, ready)
            }
        }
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
