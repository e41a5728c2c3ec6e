//! Everything that the parent knows of a set, and the step that brings it up to date.

use crate::mode::Mode;
use crate::reaped::Reaped;
use crate::slots::{Activity, Slots};
use crate::starts::Starts;
use crate::tick::Tick;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_jobs::{CauseText, Job, Jobs, TICK};
use multi_link::life::Order;
use multi_link::{Descriptors, Holder, Options, SET_WORD, SetMemory};
use multi_log::Lifecycle;
use multi_os::clock::{self, Moment, NEVER};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

pub(crate) struct State {
    pub options: Arc<Options>,
    pub mode: Mode,
    memory: Arc<SetMemory>,
    pub jobs: Jobs,
    pub slots: Slots,
    pub reaped: Vec<Reaped>,
    pub starts: Starts,
    pub descriptors: Descriptors,
    pub tick: Tick,
    pub lifecycle: Lifecycle,
    /// Whether this process is a container's first, or otherwise gets orphans as its children.
    pub adopts_orphans: bool,
    /// When the next step is due, even if no worker calls for one.
    pub due: Moment,
    /// When a pool's supervisor will step by itself. Zero while it is awake.
    pub supervisor_due: Moment,
    /// Whether new clients are refused. Once the others have ended, the workers leave.
    pub is_closed: bool,
    /// Whether a worker has come or gone since the set's own waiters were last woken.
    pub has_changed: bool,
}

impl State {
    pub fn new(options: Arc<Options>, mode: Mode, memory: Arc<SetMemory>) -> Self {
        let mut starts = Starts::default();
        if let Mode::Pool { eager: true, .. } = mode {
            starts.wanted = options.workers;
        }
        let orders_failures = mode.is_one_task() || options.can_stop_group();
        Self {
            starts,
            adopts_orphans: multi_os::descendants::adopts_orphans(),
            jobs: Jobs::new(Arc::clone(&memory), orders_failures),
            options,
            mode,
            memory,
            slots: Slots::default(),
            reaped: Vec::new(),
            descriptors: Descriptors::default(),
            tick: Tick::default(),
            lifecycle: Lifecycle::default(),
            due: NEVER,
            supervisor_due: 0,
            is_closed: false,
            has_changed: false,
        }
    }

    /// Whether it is a pool whose workers are confined, and so share no queue.
    #[inline]
    pub fn has_own_queues(&self) -> bool {
        self.options.is_confined() && self.mode.is_pool()
    }

    /// Reads replies, reaps the dead, enforces deadlines and feeds the queue. It visits only the
    /// workers that have sent something, have claimed a job, or have something due.
    ///
    /// True if a worker had sent something.
    pub fn step(&mut self) -> bool {
        let now = clock::now();
        self.jobs.has_new_failure = false;
        self.tick(now);
        self.slots.visit_due(now);
        let senders = self.memory.senders(self.slots.end(), true);
        self.slots.to_visit.extend(senders);
        if self.has_own_queues() {
            self.find_confined_senders();
        }
        let mut has_read = self.read(now);
        // A task may have failed because another has crashed, which must then be reported first.
        if self.jobs.has_new_failure && self.jobs.orders_failures && self.find_dead(now) {
            has_read |= self.read(now);
        }
        let sweeps_due = self.sweep_descendants(now);
        if self.jobs.waits_for_output() {
            self.release_held(now);
        }
        if has_read || self.has_changed {
            self.tick.active_at = now;
        }
        self.supervise(now);
        let log_due = self.jobs.backlog.check(&mut self.jobs.wakers, now);
        self.due = sweeps_due.min(log_due).min(self.slots.next_due());
        self.dispatch(now);
        has_read
    }

    fn release_held(&mut self, now: Moment) {
        let failed = self.jobs.failed;
        if self.jobs.release_held(now) && !self.jobs.waits_for_output() {
            self.has_changed = true;
        }
        if self.jobs.failed > failed {
            // A worker whose output has failed must take no other job.
            self.slots.visit_all();
        }
    }

    fn read(&mut self, now: Moment) -> bool {
        let mut has_read = false;
        self.slots.remove_repeated_visits();
        for at in 0..self.slots.to_visit.len() {
            let slot = self.slots.to_visit[at];
            let Some(worker) = self.slots.get_mut(slot) else {
                continue;
            };
            // In this order, a dead worker's frames are all seen, and so is the claim of each frame.
            let (exit, has_sent) = (worker.try_reap(), worker.has_sent(now));
            let has_logged = worker.has_logged(now);
            if has_sent || has_logged || exit.is_some() {
                self.assign_claims();
                self.assign_own_claims(slot);
            }
            if let Some(worker) = self.slots.get_mut(slot).filter(|_| has_logged) {
                worker.read_log(exit.is_some(), &mut self.jobs, now);
            }
            if let Some(worker) = self.slots.get_mut(slot).filter(|_| has_sent) {
                let was_ready = worker.ready_at.is_some();
                worker.read(&self.mode, &mut self.jobs, &mut self.descriptors, now);
                if let Some(ready_at) = worker.ready_at.filter(|_| !was_ready) {
                    self.starts.succeeded(ready_at - worker.started_at);
                    self.has_changed = true;
                }
                if worker.is_sending() {
                    self.tick.sending_at = now;
                }
                has_read = true;
            }
            if let Some(exit) = exit {
                self.close_own_queue(slot);
                self.remove_reaped(slot, exit, now);
            }
        }
        has_read
    }

    fn supervise(&mut self, now: Moment) {
        self.assign_claims();
        if self.has_own_queues() {
            (0..self.slots.end()).for_each(|slot| self.assign_own_claims(slot));
        }
        let is_finished = self.is_closed && self.jobs.live_clients().next().is_none();
        if is_finished {
            self.slots.visit_all();
        }
        self.slots.remove_repeated_visits();
        while let Some(slot) = self.slots.to_visit.pop() {
            if let Some(worker) = self.slots.get_mut(slot) {
                if is_finished {
                    worker.obey(Order::Dismiss, None, now);
                }
                let next_visit = worker.supervise(&self.mode, &self.jobs, now);
                self.slots.update(slot, Some(next_visit));
            }
        }
    }

    /// Gives the ticket of each job that has been claimed to its worker.
    pub fn assign_claims(&mut self) {
        while let Some((number, holder)) = self.jobs.next_claimed() {
            let slot = match holder {
                Holder::Worker(slot) => Some(slot),
                _ => self
                    .slots
                    .all()
                    .find(|it| it.header().job() == number)
                    .map(|it| it.slot),
            };
            if let Some(slot) = slot
                && let Some(tickets) = self.slots.tickets_of(slot)
            {
                self.jobs
                    .pop_claimed(holder, |ticket| tickets.push_back(ticket));
                self.slots.note_change(slot);
                continue;
            }
            let message =
                "it was lost when a worker overwrote the memory that it shares with its parent";
            let mut lost = Vec::new();
            self.jobs.pop_claimed(holder, |ticket| lost.push(ticket));
            let ending = Failure::text(ErrorKind::Codec, message).into();
            self.jobs.finish_all(&Default::default(), &lost, &ending);
        }
    }

    /// Feeds the queue, and wakes as many workers as it has jobs.
    pub fn dispatch(&mut self, now: Moment) {
        self.dispatch_for(None, now);
    }

    /// As [`dispatch`](Self::dispatch), for the caller of `call`, who is about to wait for it.
    pub fn dispatch_for(&mut self, call: Option<u64>, now: Moment) {
        let refill_at = if self.has_own_queues() {
            self.hand_out(call, now)
        } else {
            self.assign_claims();
            let refill_at = self.jobs.fill_queue(self.slots.idle().len(), now);
            self.wake_workers(self.jobs.queued());
            refill_at
        };
        self.due = self.due.min(refill_at).min(self.next_tick(now));
    }

    /// Those that have replied last go first: they are warm, and the others can reach their
    /// `idle_timeout`. The very last are those whose replies have not been read.
    fn wake_workers(&self, count: usize) {
        if count == 0 {
            return;
        }
        // A worker says that it is free, and then looks at the queue. So one of us sees the other.
        fence(SeqCst);
        let unread = self
            .memory
            .senders(self.slots.end(), false)
            .filter_map(|slot| self.slots.get(slot));
        let unread = unread.filter(|(_, it)| matches!(it, Activity::Starting | Activity::Busy));
        let idle = self
            .slots
            .idle()
            .iter()
            .rev()
            .filter_map(|&slot| self.slots.get(slot));
        let headers = unread.chain(idle).map(|(worker, _)| worker.header());
        for header in headers.filter(|it| it.is_free()).take(count) {
            header.orders.new_job.notify_unfenced();
        }
    }

    /// Adds jobs of `client`. They reach the workers with the next `dispatch` or `step`.
    #[inline]
    pub fn submit(&mut self, client: u64, jobs: impl ExactSizeIterator<Item = Job>) {
        self.due = self.due.min(self.tick.next + TICK);
        if let Mode::Batches { last_submit } = &mut self.mode {
            *last_submit = clock::now();
        }
        match self.starts.refusal() {
            None => self.jobs.submit(client, jobs),
            Some(refusal) => {
                jobs.for_each(|job| self.jobs.refuse(client, job.head.index, refusal.clone()))
            }
        }
    }

    /// Skips the jobs of `client` that wait, and tells those that run to stop.
    pub fn cancel(&mut self, client: u64, cause: CauseText) {
        if self.jobs.cancel(client, cause) {
            self.slots.visit_all();
            self.step();
        }
    }

    /// Whether the queue of calls is full.
    pub fn is_overloaded(&mut self) -> bool {
        if self.jobs.unclaimed_calls() < self.options.queue {
            return false;
        }
        self.step();
        let free = self
            .options
            .workers
            .saturating_sub(self.slots.count(Activity::Busy));
        self.jobs.unclaimed_calls() >= self.options.queue.saturating_add(free)
    }

    /// How many processes there are. One that has been reaped counts until its descendants are gone.
    pub fn size(&self) -> usize {
        self.slots.workers() + self.reaped.len()
    }

    /// Whether it is closed, with no job and no process left.
    pub fn is_over(&self) -> bool {
        self.is_closed
            && self.size() + self.slots.reserved() == 0
            && self.jobs.live_clients().next().is_none()
            && !self.jobs.waits_for_output()
    }

    /// Delivers the last replies, and wakes those who wait for the set as a whole.
    #[inline]
    pub fn notify(&mut self) {
        self.jobs.deliver();
        let has_delivered = mem::take(&mut self.jobs.has_delivered);
        if mem::take(&mut self.has_changed) || (has_delivered && self.is_closed) {
            self.memory.word(SET_WORD).wake();
        }
    }
}
