//! Everything that the parent knows of a set, and the step that brings it up to date.

use super::descriptors::Descriptors;
use super::graves::Grave;
use super::jobs::{CauseText, Job, Jobs, Kind, Ticket};
use super::life::Order;
use super::log::Log;
use super::mailbox::Wake;
use super::reply::Reply;
use super::rules::Rules;
use super::staffing::Staffing;
use super::tick::{TICK, Tick};
use super::worker::Worker;
use crate::clock::{self, Moment, NEVER};
use crate::link::{Board, Holder, SHARED_BELL};
use multi_core::ErrorKind;
use multi_runtime::descendants;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;
use std::task::Waker;

pub(crate) struct State {
    pub(super) rules: Rules,
    board: Arc<Board>,
    pub(super) jobs: Jobs,
    /// By slot.
    pub(super) workers: Vec<Option<Box<Worker>>>,
    pub(super) graves: Vec<Grave>,
    pub(super) adopts_orphans: bool,
    pub(super) staffing: Staffing,
    pub descriptors: Descriptors,
    /// When the next step is due, if nobody rings.
    pub due: Moment,
    /// When a pool's supervisor will step by itself. Zero while it is awake.
    pub supervisor_due: Moment,
    /// The futures that have mail. The supervisor wakes them, with no lock held.
    pub wakers: Vec<Waker>,
    /// Whether new sources are refused. Once the others have ended, the workers leave.
    pub closed: bool,
    /// Whether a worker has come or gone.
    pub(super) changed: bool,
    pub(super) log: Log,
    news: u32,
    pub(super) tick: Tick,
    /// Room for a list of the free workers.
    free: Vec<(Option<Moment>, usize)>,
}

impl State {
    pub(super) fn new(rules: Rules, board: Arc<Board>) -> Self {
        Self {
            staffing: Staffing::new(&rules),
            rules,
            jobs: Jobs::new(Arc::clone(&board)),
            board,
            workers: Vec::new(),
            graves: Vec::new(),
            adopts_orphans: descendants::adopts_orphans(),
            descriptors: Descriptors::default(),
            due: NEVER,
            supervisor_due: 0,
            wakers: Vec::new(),
            closed: false,
            changed: false,
            log: Log::default(),
            news: 0,
            tick: Tick::default(),
            free: Vec::new(),
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Worker> {
        self.workers.iter().flatten().map(|worker| &**worker)
    }

    /// Reads replies, buries the dead, enforces deadlines and feeds the queue. True if a worker had
    /// sent something.
    pub fn step(&mut self) -> bool {
        let (now, failed) = (clock::now(), self.jobs.failed);
        self.news = self.board.news();
        self.tick(now);
        let mut stirred = self.read(now);
        // A task may have failed because another has crashed, which must then be reported first.
        if self.jobs.failed > failed && (self.rules.one_job || self.rules.heeded) && self.sweep(now)
        {
            stirred |= self.read(now);
        }
        let graves_due = self.tend_graves(now);
        if stirred || self.changed {
            self.tick.stirred_at = now;
        }
        self.assign_claims();
        let dismiss = self.closed && self.jobs.live().next().is_none();
        self.due = graves_due;
        for worker in self.workers.iter_mut().flatten() {
            if dismiss {
                worker.obey(Order::Dismiss, None, now, &self.rules);
            }
            self.due = self.due.min(worker.supervise(&self.jobs, now, &self.rules));
        }
        self.dispatch(now);
        stirred
    }

    /// Steps only if there is a reason. For a set whose workers announce their replies as news.
    pub fn catch_up(&mut self) -> bool {
        let now = clock::now();
        self.tick(now);
        (now >= self.due || self.news != self.board.news()) && self.step()
    }

    fn read(&mut self, now: Moment) -> bool {
        let mut stirred = false;
        for slot in 0..self.workers.len() {
            let Some(Some(worker)) = self.workers.get_mut(slot) else {
                continue;
            };
            // In this order, a dead worker's frames are all seen, and so is the claim of each frame.
            let (exit, has_sent) = (worker.ended(), worker.look(now, &self.rules));
            if has_sent || exit.is_some() {
                self.assign_claims();
            }
            if let Some(worker) = self.workers[slot].as_mut().filter(|_| has_sent) {
                let was_ready = worker.ready_at.is_some();
                worker.read(&mut self.jobs, &mut self.descriptors, now, &self.rules);
                if let Some(ready_at) = worker.ready_at.filter(|_| !was_ready) {
                    self.staffing.started(ready_at - worker.born);
                    self.changed = true;
                }
                stirred = true;
            }
            if let Some(exit) = exit {
                self.bury(slot, exit, now);
            }
        }
        stirred
    }

    /// Gives the ticket of each job that has been claimed to its worker.
    pub(super) fn assign_claims(&mut self) {
        while let Some((number, holder)) = self.jobs.next_claimed() {
            let has_it = |it: &Option<Box<Worker>>| {
                it.as_ref().is_some_and(|it| it.header().job() == number)
            };
            let slot = match holder {
                Holder::Worker(slot) => Some(slot),
                _ => self.workers.iter().position(has_it),
            };
            let held = match self
                .staffing
                .starting
                .iter_mut()
                .find(|it| slot == Some(it.0))
            {
                Some((_, held)) => Some(held),
                _ => slot.and_then(|slot| Some(&mut self.workers.get_mut(slot)?.as_mut()?.held)),
            };
            match held {
                Some(held) => self
                    .jobs
                    .pop_claimed(holder, |ticket| held.push_back(ticket)),
                None => {
                    let message = "it was lost when a worker overwrote the memory that it shares with its parent";
                    let (reply, mut lost) = (Reply::text(ErrorKind::Codec, message), Vec::new());
                    self.jobs.pop_claimed(holder, |ticket| lost.push(ticket));
                    for Ticket { source, index, .. } in lost {
                        self.jobs.answer(source, reply.clone().of(index));
                    }
                }
            }
        }
    }

    /// Feeds the queue, and wakes as many workers as it has jobs.
    pub fn dispatch(&mut self, now: Moment) {
        self.assign_claims();
        let most = match self.jobs.is_contended() {
            // About a millisecond of work, beyond what can start now.
            true => self.all().filter(|it| it.header().is_free()).count() + 1 + self.tick.rate / 10,
            false => usize::MAX,
        };
        self.jobs.fill(most);
        self.wake_workers(self.jobs.queued.all());
        let is_starting = |it: &Worker| it.ready_at.is_none();
        let watches = || self.rules.options.memory_limit.is_some() && self.all().any(is_starting);
        if (self.jobs.open > 0 || watches()) && !self.rules.one_job {
            self.due = self
                .due
                .min(now + self.tick_length(now).unwrap_or(self.beat()));
        }
    }

    /// Those that have replied last go first: they are warm, and the others can reach their
    /// `idle_timeout`.
    fn wake_workers(&mut self, count: usize) {
        if count == 0 {
            return;
        }
        // A worker says that it is free, and then looks at the queue. So one of us sees the other.
        fence(SeqCst);
        let workers = self.workers.iter().enumerate();
        self.free.extend(workers.filter_map(|(slot, worker)| {
            let worker = worker
                .as_ref()
                .filter(|it| it.header().is_free() && !it.life.is_ending())?;
            Some((worker.replied_at, slot))
        }));
        self.free.sort_unstable();
        for (_, slot) in self.free.drain(..).rev().take(count) {
            self.workers[slot]
                .iter()
                .for_each(|it| it.header().orders.new_job.notify_unfenced());
        }
    }

    /// The pid and the handle of each worker that has one, and is ending or was born `after`.
    pub fn handles(&self, after: Moment) -> (Vec<i32>, Vec<RawFd>) {
        let wanted = self
            .all()
            .filter(|it| !it.suspected && (it.life.is_ending() || it.born > after));
        wanted
            .filter_map(|it| Some((it.process.pid(), it.process.handle()?)))
            .unzip()
    }

    /// Says that the handles of those `pids` have been `ready`.
    pub fn suspect(&mut self, pids: &[i32], ready: &[bool]) {
        for (&pid, _) in pids.iter().zip(ready).filter(|(_, ready)| **ready) {
            let worker = self
                .workers
                .iter_mut()
                .flatten()
                .find(|it| it.process.pid() == pid);
            worker.into_iter().for_each(|it| it.suspect(clock::now()));
        }
    }

    /// Whether a long message is on its way.
    pub fn is_midway(&self) -> bool {
        self.all().any(Worker::is_midway)
    }

    /// Lets the workers go on whose replies have been judged.
    pub fn acknowledge(&mut self) {
        for worker in self.workers.iter_mut().flatten() {
            worker.acknowledge();
            worker.header().orders.changed.notify();
        }
    }

    /// Adds jobs of `source`. They reach the workers with the next `dispatch` or `step`.
    #[inline]
    pub fn push(&mut self, source: u64, jobs: impl ExactSizeIterator<Item = Job>) {
        self.due = self.due.min(self.tick.next + TICK);
        match self.staffing.refusal() {
            None => self.jobs.push(source, jobs),
            Some(refusal) => {
                jobs.for_each(|job| self.fail(source, refusal.clone().of(job.head.index)))
            }
        }
    }

    /// Adds a job of `source` that has already ended.
    pub fn fail(&mut self, source: u64, reply: Reply) {
        self.jobs.admit(source);
        self.jobs.answer(source, reply);
    }

    /// Says whether a map has read items that it has not pushed.
    pub fn hold_back(&mut self, held_back: bool) {
        self.jobs.held_back = held_back;
    }

    pub(super) fn cancel(&mut self, source: u64, cause: CauseText) {
        self.jobs.cancel(source, cause, None);
        self.step();
    }

    /// Closes the set, and cancels every source. It gives the numbers of those that had not ended.
    pub fn stop(&mut self, why: &'static str) -> Vec<u64> {
        let (live, cause) = (Vec::from_iter(self.jobs.live()), Some(why.into()));
        live.iter()
            .for_each(|&source| self.jobs.cancel(source, cause.clone(), Some(why)));
        self.closed = true;
        self.step();
        live
    }

    /// Whether the queue of calls is full.
    pub(super) fn is_overloaded(&mut self) -> bool {
        // Or a worker that has claimed a map's item would count as free.
        self.assign_claims();
        let is_full = |state: &Self| {
            let free = state.rules.workers.saturating_sub(state.busy());
            state.jobs.unclaimed.of(Kind::Call) >= state.rules.queue.saturating_add(free)
        };
        self.jobs.unclaimed.of(Kind::Call) >= self.rules.queue && is_full(self) && {
            self.step();
            is_full(self)
        }
    }

    pub fn busy(&self) -> usize {
        self.all().filter(|it| !it.held.is_empty()).count()
    }

    /// How many jobs no worker has claimed.
    pub fn unclaimed(&self) -> usize {
        self.jobs.unclaimed.all()
    }

    /// How many jobs have no reply.
    pub fn open(&self) -> usize {
        self.jobs.open
    }

    /// How many jobs have had a value, and how many have had none.
    pub fn ended(&self) -> (u64, u64) {
        (self.jobs.succeeded, self.jobs.failed)
    }

    /// Whether it is closed, with no job and no process left.
    pub fn is_over(&self) -> bool {
        self.closed
            && self.size() == 0
            && self.staffing.starting.is_empty()
            && self.jobs.live().next().is_none()
    }

    /// Delivers the replies, and rings for them.
    pub fn post(&mut self) {
        let posted = self.jobs.post(|wake| match wake {
            Wake::Nobody => {}
            Wake::Bell(bell) => self.board.bell(bell).ring(),
            Wake::Task(waker) => self.wakers.push(waker),
        });
        if std::mem::take(&mut self.changed) || (posted && self.closed) {
            self.board.bell(SHARED_BELL).ring();
        }
    }
}
