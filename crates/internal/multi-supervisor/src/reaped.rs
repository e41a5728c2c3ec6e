//! A worker that has been reaped, until what its task has started is gone too.

use crate::slots::Activity;
use crate::state::State;
use crate::worker::Worker;
use multi_link::{Death, Ending};
use multi_log::WorkerEvent;
use multi_os::Exit;
use multi_os::clock::{self, Moment, NEVER};
use multi_os::descendants::{self, Sweep};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The least pause between two looks at descendants that have been killed.
const LEAST_PAUSE: Duration = Duration::from_micros(200);

/// Its worker still counts as one of the set's, so whoever waits for that waits for this too.
pub(crate) struct Reaped {
    worker: Box<Worker>,
    death: Arc<Death>,
    sweep: Option<Sweep>,
    due: Moment,
}

impl State {
    /// Takes a worker that has just been reaped out of its `slot`.
    pub fn remove_reaped(&mut self, slot: usize, exit: Exit, now: Moment) {
        let mut worker = self.slots.remove(slot);
        let (sweep, death) = (worker.sweep(), Arc::new(worker.death(exit)));
        drop(self.descriptors.take(slot, u64::MAX));
        // The stopping rules must hear of it before the failures that it causes. The caller still
        // waits for the sweep, since such a task or map ends only when its workers are gone.
        if self.jobs.orders_failures {
            self.finish_jobs_of(&mut worker, &death, now);
        }
        self.reaped.push(Reaped {
            worker,
            death,
            sweep,
            due: now,
        });
    }

    fn finish_jobs_of(&mut self, worker: &mut Worker, death: &Arc<Death>, now: Moment) {
        let (printed, ending) = (worker.printed(None, now), Ending::Died(Arc::clone(death)));
        self.jobs.finish_all(&printed, &worker.jobs, &ending);
    }

    /// Kills the descendants of the dead, with one look at the machine's processes for them all. It
    /// says when to go on.
    #[inline]
    pub fn sweep_descendants(&mut self, now: Moment) -> Moment {
        if self.reaped.iter().any(|it| it.due <= now) {
            self.sweep_now(now);
        }
        self.reaped.iter().map(|it| it.due).min().unwrap_or(NEVER)
    }

    #[cold]
    fn sweep_now(&mut self, now: Moment) {
        let moment = Instant::now();
        let is_gone = |reaped: &mut Reaped| {
            let pause = reaped.sweep.as_mut().and_then(|it| it.kill(moment));
            reaped.due = clock::after(now, pause.unwrap_or_default().max(LEAST_PAUSE));
            pause.is_none()
        };
        let mut gone = Vec::from_iter(self.reaped.extract_if(.., is_gone));
        self.reap_orphans(&gone);
        for Reaped { worker, death, .. } in &mut gone {
            if !self.jobs.orders_failures {
                self.finish_jobs_of(worker, death, now);
            }
            let rest = worker.close_output();
            match worker.last_job().filter(|_| self.mode.is_one_task()) {
                Some(ticket) => self.jobs.finish_after(&rest, ticket, NEVER, Ending::Reaped),
                None => self.jobs.wait_for(&rest),
            }
            // A fork may be gone by the time that its one reply is read.
            let is_done = worker.is_dismissed && worker.jobs.is_empty();
            let has_left = (is_done || worker.activity() == Activity::Ending)
                && matches!(death.exit, Exit::Code(0) | Exit::Unknown);
            self.lifecycle.add(
                death.pid,
                if has_left {
                    WorkerEvent::Left
                } else {
                    WorkerEvent::Died(death.exit)
                },
            );
            self.handle_loss(worker, death, now);
        }
    }

    /// A container's first process adopts what its tasks' commands leave, and no other code of the
    /// program knows of those.
    pub fn reap_orphans(&self, gone: &[Reaped]) {
        if self.adopts_orphans && multi_os::any_zombie().is_some() {
            let workers = self.slots.all().chain(gone.iter().map(|it| &*it.worker));
            descendants::reap_orphans(&Vec::from_iter(
                workers.map(|it| (it.process.pid(), it.mark)),
            ));
        }
    }
}
