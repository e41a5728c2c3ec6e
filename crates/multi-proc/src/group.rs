//! A process for each task.

use crate::Processes;
use crate::owner::{Owner, OwnerHandle};
use multi_core::Context;
use multi_core::backend::{Engine, Outcomes, Roll, Task, Want, abandon};
use multi_fork::Forker;
use multi_link::{FIRST_JOB, Interest, JobHead};
use multi_os::clock;
use multi_supervisor::Mode;
use multi_worker::{Assignment, RunningJob};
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
    owner: OwnerHandle,
    forker: Forker,
    limit: usize,
    outcomes: RefCell<Outcomes<T>>,
    /// Forking is for a program with one thread.
    same_thread: PhantomData<*const ()>,
}

impl<T: Serialize + DeserializeOwned> ProcessGroup<T> {
    pub(crate) fn new(backend: &Processes) -> Self {
        let (owner, forker) = Owner::create(backend, None);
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
// only after it has dropped the parent's copy. All user code in `wait` runs under `attempt`.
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
        let mut unstarted = Some((name, task));
        // Counts the task, of which the parent keeps its own copy until it has ended.
        let admit = |unstarted: &mut Option<(Option<String>, F)>| {
            let (name, task) = unstarted.take().expect("it is admitted once");
            let keep = move |_: &Context| {
                drop(task);
                Ok(())
            };
            // SAFETY: the caller keeps the task's borrows valid while the roll counts it.
            (unsafe { Task::new(keep) }, roll.admit(name))
        };
        let head = JobHead {
            deadline: clock::moment_of(context.deadline()),
            ..JobHead::default()
        };
        let forked = (!context.is_cancelled()).then(|| {
            let client = owner.open(&self.forker, Mode::OneTask)?;
            client.submit_forked(FIRST_JOB, &mut |slot| {
                let run = &mut |job: &mut RunningJob<'_>| {
                    job.answer(unstarted.take().expect("the process has one job").1)
                };
                // SAFETY: the task is `Send`.
                let worker = unsafe {
                    self.forker
                        .fork(client, slot, Assignment::One(FIRST_JOB, head), run)
                }?;
                let (copy, label) = admit(&mut unstarted);
                let index = label.index;
                owner.keep(label, copy);
                Ok((worker, JobHead { index, ..head }))
            })?;
            owner.after_step(client);
            owner.ensure_supervised();
            Ok(())
        });
        if unstarted.is_some() {
            let (copy, label) = admit(&mut unstarted);
            let setback = match forked {
                Some(Err(failure)) => judge.failed(&label, failure),
                _ => judge.skipped(&label, ()),
            };
            owner.end(label, Err(setback), copy);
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
            Some(client) => self.owner.wait(
                client,
                Interest::Replies,
                clock::moment_of(deadline),
                &mut ready,
            ),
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
