//! A worker that has been reaped, until what its task has started is gone too.

use super::death::Death;
use super::jobs::Ticket;
use super::reply::Reply;
use super::state::State;
use super::worker::Worker;
use crate::clock::{self, MILLISECOND, Moment, NEVER};
use crate::link::Tag;
use crate::sys::{self, Exit};
use multi_runtime::descendants::{self, Sweep};
use nix::sys::signal::Signal;
use std::time::Instant;

/// The first pause between two looks at descendants that have been killed.
const GLANCE: u64 = MILLISECOND / 5;

/// Its worker still counts as one of the set's, so whoever waits for that waits for this too.
pub(super) struct Grave {
    worker: Box<Worker>,
    death: Death,
    sweep: Option<Sweep>,
    since: Moment,
    due: Moment,
}

impl State {
    /// Takes a worker that has just been reaped out of its `slot`.
    pub(super) fn bury(&mut self, slot: usize, exit: Exit, now: Moment) {
        let mut worker = self.workers[slot].take().expect("it has just been reaped");
        let (death, sweep) = (worker.death(exit), worker.sweep(&self.rules));
        while let Some(None) = self.workers.last() {
            self.workers.pop();
        }
        drop(self.descriptors.take(slot, NEVER));
        // The rules must hear of it before the failures that it causes. Such a task's outcome is
        // given only later, or its map ends later.
        if self.rules.one_job || self.rules.heeded {
            self.answer_for(&worker, &death);
        }
        self.graves.push(Grave {
            worker,
            death,
            sweep,
            since: now,
            due: now,
        });
    }

    fn answer_for(&mut self, worker: &Worker, death: &Death) {
        for &Ticket { source, index, .. } in &worker.held {
            let reply = death.explain(&self.rules.options).of(index);
            self.jobs.answer(source, reply);
        }
    }

    /// Kills the descendants of the dead, with one look at the machine's processes for them all. It
    /// says when to go on.
    #[inline]
    pub(super) fn tend_graves(&mut self, now: Moment) -> Moment {
        if self.graves.iter().any(|it| it.due <= now) {
            self.sweep_graves(now);
        }
        self.graves.iter().map(|it| it.due).min().unwrap_or(NEVER)
    }

    #[cold]
    fn sweep_graves(&mut self, now: Moment) {
        let (moment, mut graves) = (Instant::now(), std::mem::take(&mut self.graves));
        let is_clear = |grave: &mut Grave| {
            grave.due = now + ((now.saturating_sub(grave.since)) / 4).max(GLANCE);
            grave.sweep.as_mut().is_none_or(|sweep| {
                sweep.search(moment);
                sweep.signal(&[Signal::SIGKILL]) || now > clock::after(grave.since, Sweep::PATIENCE)
            })
        };
        let cleared = Vec::from_iter(graves.extract_if(.., is_clear));
        self.graves = graves;
        self.reap_orphans(&cleared);
        cleared.iter().for_each(|grave| self.close(grave, now));
    }

    fn close(&mut self, Grave { worker, death, .. }: &Grave, now: Moment) {
        if !self.rules.one_job && !self.rules.heeded {
            self.answer_for(worker, death);
        }
        if let Some((source, index)) = worker.born_with {
            let notice = Reply::bare(Tag::Exited).of(index);
            self.jobs.notify(
                source,
                Reply {
                    at: NEVER,
                    ..notice
                },
            );
        }
        self.log.ended(worker, death.exit);
        self.lost(worker, death, now);
    }

    /// A container's first process adopts what its tasks' commands leave, and no other code of the
    /// program knows of those.
    pub(super) fn reap_orphans(&self, cleared: &[Grave]) {
        if self.adopts_orphans && sys::any_zombie().is_some() {
            let workers = self.all().chain(cleared.iter().map(|it| &*it.worker));
            descendants::reap_orphans(&Vec::from_iter(
                workers.map(|it| (it.process.pid(), it.mark)),
            ));
        }
    }
}
