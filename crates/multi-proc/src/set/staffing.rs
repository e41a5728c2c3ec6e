//! When a set gets a new worker, and what happens if one cannot start.

use super::death::Death;
use super::jobs::{Job, Kind, Ticket};
use super::life::Life;
use super::reply::Reply;
use super::rules::Rules;
use super::state::State;
use super::tick::TICK;
use super::worker::{Newborn, Worker};
use crate::clock::{self, MILLISECOND, Moment};
use std::collections::VecDeque;
use std::time::Duration;

const SECOND: u64 = 1000 * MILLISECOND;
/// How many starts in a row may fail for each of the first few workers. One may be bad luck.
const TRIES: usize = 3;

#[derive(Default)]
pub(super) struct Staffing {
    size: usize,
    /// How many workers are to start without waiting for a job.
    owed: usize,
    /// How many have been lost, and not replaced.
    missed: usize,
    restarts: u64,
    /// The slots that are being filled with the lock released, each with the jobs that its worker
    /// has claimed meanwhile.
    pub starting: Vec<(usize, VecDeque<Ticket>)>,
    false_starts: usize,
    /// Why the last start that failed did.
    failure: Option<Reply>,
    /// Until then no start is tried, unless a call comes.
    retry_at: Moment,
    /// Whether jobs fail at once until then, since there is nobody to run them.
    refusing: bool,
    quickest_start: Option<u64>,
    /// Workers that were born before this cannot run the newest jobs.
    outdated_before: Moment,
}

impl Staffing {
    pub fn new(rules: &Rules) -> Self {
        Self {
            owed: if rules.eager { rules.workers } else { 0 },
            ..Self::default()
        }
    }

    pub fn started(&mut self, nanos: u64) {
        self.false_starts = 0;
        self.quickest_start = Some(self.quickest_start.map_or(nanos, |it| it.min(nanos)));
    }

    /// A call is worth another try, unlike each item of a long map.
    pub fn try_again(&mut self) {
        (self.retry_at, self.refusing) = (0, false);
    }

    #[inline]
    pub fn refusal(&mut self) -> Option<Reply> {
        self.refusing = self.refusing && clock::now() < self.retry_at;
        self.failure.as_ref().filter(|_| self.refusing).cloned()
    }
}

impl State {
    /// How many processes there are.
    pub fn size(&self) -> usize {
        self.staffing.size
    }

    pub fn restarts(&self) -> u64 {
        self.staffing.restarts
    }

    pub fn quickest_start(&self) -> Option<Duration> {
        self.staffing.quickest_start.map(Duration::from_nanos)
    }

    /// Whether each worker is starting or ending.
    pub fn is_between_workers(&self) -> bool {
        self.all()
            .all(|it| it.ready_at.is_none() || it.life.is_ending())
    }

    /// Whether the first workers are all ready, or why one has failed. `None` while they start.
    pub fn start_up(&self) -> Option<Result<(), Reply>> {
        let Staffing {
            owed,
            starting,
            failure,
            ..
        } = &self.staffing;
        let is_ready =
            *owed == 0 && starting.is_empty() && self.all().all(|it| it.ready_at.is_some());
        failure.clone().map(Err).or(is_ready.then_some(Ok(())))
    }

    /// Says that there are jobs whose items are in no present worker's snapshot.
    pub fn outdate_workers(&mut self) {
        self.staffing.outdated_before = clock::now();
    }

    pub fn wants_worker(&self) -> bool {
        let Staffing {
            size,
            owed,
            retry_at,
            outdated_before,
            ..
        } = self.staffing;
        let is_available = |it: &&Worker| it.is_available() && it.born >= outdated_before;
        let starting = self.staffing.starting.len();
        let available = || self.all().filter(is_available).count() + starting;
        size + starting < self.rules.workers
            && ((owed > starting && !self.closed)
                || (self.unclaimed() > 0 && self.unclaimed() > available()))
            && clock::now() >= retry_at
    }

    /// The slot of a worker that should start now. Follow it with [`fill`](Self::fill).
    pub fn vacancy(&mut self) -> Option<usize> {
        let slot = self.wants_worker().then(|| self.free_slot())?;
        self.staffing.starting.push((slot, VecDeque::new()));
        Some(slot)
    }

    fn free_slot(&self) -> usize {
        let is_free = |&slot: &usize| {
            self.workers.get(slot).is_none_or(Option::is_none)
                && self.staffing.starting.iter().all(|it| it.0 != slot)
        };
        (0..).find(is_free).expect("only so many are taken")
    }

    pub fn fill(&mut self, slot: usize, born: Result<Newborn, Reply>) {
        let staffing = &mut self.staffing;
        let (is_owed, replaces) = (staffing.owed > 0, staffing.missed > 0);
        let at = staffing.starting.iter().position(|it| it.0 == slot);
        let (_, claimed) = staffing.starting.remove(at.expect("there was a vacancy"));
        self.changed = true;
        staffing.owed -= usize::from(is_owed);
        match born {
            Ok(newborn) => {
                staffing.missed -= usize::from(replaces);
                staffing.restarts += u64::from(replaces);
                let worker = self.add(slot, newborn);
                (worker.on_trial, worker.held) = (is_owed && replaces, claimed);
            }
            Err(refusal) => {
                claimed
                    .iter()
                    .for_each(|it| self.jobs.answer(it.source, refusal.clone().of(it.index)));
                self.give_up(refusal, clock::now() + TICK);
            }
        }
    }

    /// Adds a worker that was born with its job, which has this `number`.
    pub fn adopt(&mut self, newborn: Newborn, source: u64, number: u64, mut job: Job) {
        self.jobs.admit(source);
        let is_cancelled = self.jobs.cancellation(source).is_some();
        let worker = self.add(self.free_slot(), newborn);
        worker.born_with = Some((source, job.head.index));
        worker
            .held
            .push_back(job.ticket(source, Kind::Many, number));
        if is_cancelled {
            self.due = 0;
        }
    }

    fn add(&mut self, slot: usize, newborn: Newborn) -> &mut Worker {
        let mut worker = Box::new(Worker::new(slot, newborn, &self.rules));
        // It may have rung before it was known.
        if worker.look(worker.born, &self.rules) {
            self.due = 0;
        }
        self.due = worker
            .life
            .next()
            .map_or(self.due, |(at, _)| self.due.min(at));
        self.staffing.size += 1;
        self.log.started(worker.process.pid());
        if self.workers.len() <= slot {
            self.workers.resize_with(slot + 1, || None);
        }
        self.workers[slot].insert(worker)
    }

    /// Draws the consequences of a worker's end.
    pub(super) fn lost(&mut self, worker: &Worker, death: &Death, now: Moment) {
        let staffing = &mut self.staffing;
        (staffing.size, self.changed) = (staffing.size - 1, true);
        if worker.dismissed || self.rules.one_job {
            return;
        }
        staffing.missed += 1;
        if let Some(ready_at) = worker.ready_at {
            // Workers that die by themselves as soon as they are ready are not started for ever.
            let is_proven = !worker.on_trial || !worker.held.is_empty() || now > ready_at + SECOND;
            staffing.owed += usize::from(self.rules.eager && is_proven);
            return;
        }
        let (reply, is_refused) = death.explain_start(&self.rules.options);
        let tries = TRIES
            * if is_refused {
                1
            } else {
                self.rules.workers.min(8)
            };
        staffing.false_starts += 1;
        match staffing.false_starts >= tries || now > worker.born + 10 * SECOND {
            true => self.give_up(reply, now + SECOND),
            false => staffing.failure = Some(reply),
        }
    }

    /// Maps go on with the workers that are left, if any are.
    fn give_up(&mut self, refusal: Reply, retry_at: Moment) {
        // One that is leaving makes room for another try.
        let refusing = self.size() == 0;
        if refusing {
            self.jobs.refuse_all(&refusal);
        } else if !self
            .all()
            .any(|it| matches!(it.life, Life::Starting { .. } | Life::Idle { .. }))
        {
            self.jobs.refuse_a_call(&refusal);
        }
        let staffing = &mut self.staffing;
        // The last of several that start together decides for them all.
        staffing.false_starts *= usize::from(!refusing);
        (staffing.failure, staffing.refusing) = (Some(refusal), refusing);
        (staffing.retry_at, staffing.owed) = (retry_at, 0);
    }
}
