//! Giving jobs to confined workers, and hearing from them.
//!
//! Each shares memory with its parent alone, so it cannot say in one place that it has sent something,
//! or wake a caller. A step therefore looks at them all. A worker wakes the supervisor through a socket of
//! its own, unless a caller is watching it.

use crate::state::State;
use crate::worker::Worker;
use multi_link::life::Order;
use multi_link::{Broken, SetMemory};
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use std::os::fd::RawFd;
use std::sync::Arc;

/// A worker with no job that has left the next in its queue for this long is replaced.
const STUCK_AFTER: u64 = 1000 * MILLISECOND;

/// A caller's means to see that the worker which has its call has sent something.
pub(crate) struct Watch(Arc<SetMemory>, usize);

impl Watch {
    /// Spins until the worker has sent something or `is_woken`, and says whether that has come. If not,
    /// the worker wakes the supervisor from now on.
    pub fn spin(&self, is_woken: impl Fn() -> bool) -> bool {
        let has_news = || self.0.is_sender(self.1, false) || is_woken();
        self.0.call_supervisor();
        multi_runtime::spin_until(has_news) || {
            self.0.set_supervisor_asleep();
            has_news()
        }
    }
}

/// The key of the socket of the worker in `slot`, among the pids that a supervisor polls.
fn socket_key(slot: usize) -> i32 {
    -1 - slot as i32
}

impl State {
    /// Has the next step visit the workers that have sent something.
    #[inline]
    pub fn find_confined_senders(&mut self) {
        for slot in 0..self.slots.end() {
            let confined = self.slots.get(slot).and_then(|it| it.0.confined.as_ref());
            if confined.is_some_and(|it| it.memory.is_sender(slot, true)) {
                self.slots.to_visit.push(slot);
            }
        }
    }

    /// Gives the worker in `slot` the tickets of the jobs that it has claimed from its own queue.
    #[inline]
    pub fn assign_own_claims(&mut self, slot: usize) {
        if let Some(worker) = self.slots.get_mut(slot)
            && self.jobs.take_claimed(slot, &mut worker.jobs)
        {
            self.slots.note_change(slot);
        }
    }

    /// Gives the worker in `slot` no more jobs, and takes back those that it has not begun.
    pub fn close_own_queue(&mut self, slot: usize) {
        if let Some(worker) = self.slots.get_mut(slot)
            && let Some(confined) = worker.confined.as_mut().filter(|it| !it.is_closed)
        {
            confined.is_closed = true;
            (self.jobs).close_queue(slot, confined.answered == 0, &mut worker.jobs);
            self.slots.note_change(slot);
            self.due = 0;
        }
    }

    /// Fills the workers' queues, and says when to do that again. The `watcher` is a call whose caller is
    /// about to [`watch`](Self::watch) its worker.
    pub fn hand_out(&mut self, watcher: Option<u64>, now: Moment) -> Moment {
        self.jobs.account(now);
        (0..self.slots.end()).for_each(|slot| self.tend(slot, now));
        let idle = self.slots.idle().iter();
        let mut free = idle.filter(|&&slot| self.is_free(slot)).count();
        while free > 0 && (self.jobs.has_waiting() || self.take_back_for_another()) {
            let worker = self.slots.get_mut(self.best_free()).expect("it is idle");
            let Some(client) = self.jobs.offer(worker.as_taker(0), free, now) else {
                return now + multi_jobs::EXPECTED_FOR;
            };
            worker.tell_of_jobs(watcher == Some(client), now);
            free -= 1;
        }
        if self.jobs.has_waiting() {
            (0..self.slots.end()).for_each(|slot| self.top_up(slot, now));
        }
        NEVER
    }

    /// Those that have replied last go first: they are warm, and the others can reach their `idle_timeout`.
    /// But under `fork_each_call` such a one is still clearing up.
    fn best_free(&self) -> usize {
        let free = || {
            self.slots
                .idle()
                .iter()
                .rev()
                .copied()
                .filter(|&it| self.is_free(it))
        };
        let waits = |&slot: &usize| {
            self.slots
                .get(slot)
                .is_some_and(|it| it.0.header().is_free())
        };
        let waiting = self.options.fork_each_call.then(|| free().find(waits));
        (waiting.flatten().or_else(|| free().next())).expect("one is free")
    }

    fn is_free(&self, slot: usize) -> bool {
        let is_open = |worker: &Worker| worker.confined.as_ref().is_some_and(|it| !it.is_closed);
        self.jobs.queued_for(slot).is_none()
            && (self.slots.get(slot)).is_some_and(|(it, _)| it.jobs.is_empty() && is_open(it))
    }

    #[inline]
    fn tend(&mut self, slot: usize, now: Moment) {
        self.assign_own_claims(slot);
        let queued = self.jobs.queued_for(slot).map_or(0, |it| it.1);
        let Some(worker) = self.slots.get_mut(slot) else {
            return;
        };
        let has_job = !worker.jobs.is_empty();
        let (Some(confined), Some(socket)) = (&mut worker.confined, &mut worker.socket) else {
            return;
        };
        if std::mem::take(&mut socket.has_taken_wake_up) {
            self.due = 0;
        }
        if has_job || queued == 0 {
            confined.could_claim_since = now;
        }
        let has_sent_unasked = !has_job && queued == 0 && socket.has_early();
        if !confined.is_closed && now > confined.could_claim_since + STUCK_AFTER {
            worker.obey(Order::Dismiss, None, now);
        }
        if has_sent_unasked && worker.life.killed().is_none() {
            worker.kill_for(Broken::Corrupt, now);
        }
        let is_spent = !has_job && queued == 0 && worker.as_taker(0).room == 0;
        if is_spent || worker.is_dismissed || worker.life.is_ending() {
            self.close_own_queue(slot);
        } else if queued > 0 && self.jobs.is_in_the_way(slot, now) {
            self.jobs.take_back(slot, self.spare_jobs(slot));
        }
    }

    /// How many jobs wait for the worker in `slot`, behind the one that it runs or is about to.
    fn spare_jobs(&self, slot: usize) -> usize {
        let queued = self.jobs.queued_for(slot).map_or(0, |it| it.1);
        let has_job = self.slots.get(slot).is_some_and(|it| !it.0.jobs.is_empty());
        queued.saturating_sub(usize::from(!has_job))
    }

    /// Takes back half of the longest queue, and says whether there are jobs to give now.
    fn take_back_for_another(&mut self) -> bool {
        if self.jobs.queued() > 0 {
            let spare = (0..self.slots.end()).map(|slot| (self.spare_jobs(slot), slot));
            let (spare, slot) = spare.max().unwrap_or_default();
            self.jobs.take_back(slot, spare.div_ceil(2));
        }
        self.jobs.has_waiting()
    }

    fn top_up(&mut self, slot: usize, now: Moment) {
        let queued = self.jobs.queued_for(slot).map_or(0, |it| it.1);
        if let Some(worker) = self.slots.get_mut(slot)
            && let Some(client) = worker.jobs.front().map(|it| it.client)
            && self.jobs.top_up(worker.as_taker(queued), client, now)
        {
            worker.tell_of_jobs(false, now);
        }
    }

    /// For the confined worker that has the job of `call`.
    pub fn watch(&self, call: u64) -> Option<Watch> {
        let has_it = |worker: &&Worker| {
            worker.jobs.front().is_some_and(|it| it.client == call)
                || (self.jobs.queued_for(worker.slot)).is_some_and(|it| it.0 == call)
        };
        let worker = self.slots.all().find(has_it)?;
        Some(Watch(
            Arc::clone(&worker.confined.as_ref()?.memory),
            worker.slot,
        ))
    }

    /// Empties the workers' sockets that are `ready`, and has each worker wake the supervisor from now on.
    /// It says whether one had called since the last time.
    pub fn listen_to_confined(&mut self, ready: &[i32]) -> bool {
        let mut was_called = false;
        for slot in 0..self.slots.end() {
            let Some(worker) = self.slots.get_mut(slot) else {
                continue;
            };
            let is_ready = ready.contains(&socket_key(slot));
            if is_ready {
                worker.drain_socket(clock::now());
            }
            was_called |= (worker.confined.iter()).any(|it| it.memory.set_supervisor_asleep());
            self.slots.to_visit.extend(is_ready.then_some(slot));
        }
        was_called
    }

    /// The sockets for a supervisor to poll.
    pub fn confined_sockets(&self) -> impl Iterator<Item = (i32, RawFd)> {
        let socket = |it: &Worker| Some((socket_key(it.slot), it.socket.as_ref()?.to_poll()?));
        self.slots.all().filter_map(socket)
    }
}
