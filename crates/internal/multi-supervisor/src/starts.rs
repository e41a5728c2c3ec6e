//! When a set gets a new worker, and what happens if one cannot start.

use crate::mode::Mode;
use crate::slots::Activity;
use crate::state::State;
use crate::worker::{NewWorker, Worker};
use libc::{EAGAIN, EMFILE, ENFILE, ENOMEM, ETOOMANYREFS};
use multi_core::backend::Failure;
use multi_jobs::TICK;
use multi_link::{Death, Ending, Why};
use multi_log::WorkerEvent;
use multi_os::clock::{self, MILLISECOND, Moment};
use std::io;
use std::sync::Arc;
use std::time::Duration;

const SECOND: u64 = 1000 * MILLISECOND;
/// How many workers in a row may die as they start, for each of the first few. One may be bad luck.
const TRIES: usize = 3;
/// How many starts in a row the OS may refuse for a lack of resources, each after twice the pause
/// of the last, before that is taken to be permanent. The pauses add up to over a second.
const SHORTAGES: u32 = 7;

#[derive(Default)]
pub(crate) struct Starts {
    /// How many workers are to start without waiting for a job.
    pub wanted: usize,
    /// How many have been lost, and not replaced.
    lost: usize,
    pub restarts: u64,
    pub quickest: Option<Duration>,
    /// How many workers in a row have died as they started, and how many the OS has refused.
    deaths: usize,
    shortages: u32,
    /// Why the last start that failed did.
    failure: Option<Ending>,
    /// Until then no start is tried, unless a new client comes.
    retry_at: Moment,
    /// Whether jobs fail at once until then, since there is nobody to run them.
    is_refusing: bool,
}

impl Starts {
    /// A worker has become ready, after so many nanoseconds.
    pub fn succeeded(&mut self, nanos: u64) {
        (self.deaths, self.shortages) = (0, 0);
        let time = Duration::from_nanos(nanos);
        self.quickest = Some(self.quickest.map_or(time, |it| it.min(time)));
    }

    /// A call is worth another try, unlike each item of a long map.
    pub fn try_again(&mut self) {
        (self.retry_at, self.is_refusing) = (0, false);
    }

    /// What a new job gets in place of a worker, if none can start.
    #[inline]
    pub fn refusal(&mut self) -> Option<&Ending> {
        self.is_refusing = self.is_refusing && clock::now() < self.retry_at;
        self.failure.as_ref().filter(|_| self.is_refusing)
    }
}

impl State {
    /// Whether the first workers are all ready, or why one has failed. `None` while they start.
    pub fn start_up(&self) -> Option<Result<(), Ending>> {
        let is_ready = self.starts.wanted + self.slots.reserved() + self.reaped.len() == 0
            && self.slots.all().all(|it| it.ready_at.is_some());
        match &self.starts.failure {
            _ if self.jobs.waits_for_output() => None,
            Some(failure) => Some(Err(failure.clone())),
            None => is_ready.then_some(Ok(())),
        }
    }

    pub fn wants_worker(&self) -> bool {
        self.lacks_worker() && clock::now() >= self.starts.retry_at
    }

    /// When the next start may be tried, if one is waiting for that.
    pub fn retry_at(&self) -> Option<Moment> {
        self.lacks_worker().then_some(self.starts.retry_at)
    }

    fn lacks_worker(&self) -> bool {
        let reserved = self.slots.reserved();
        self.size() + reserved < self.options.workers
            && ((self.starts.wanted > reserved && !self.is_closed)
                || self.jobs.unclaimed() > self.available() + reserved)
    }

    /// How many workers will take the newest job without first ending another.
    fn available(&self) -> usize {
        let Mode::Batches { last_submit } = self.mode else {
            return self.slots.count(Activity::Starting) + self.slots.count(Activity::Idle);
        };
        let forked_since = self.slots.all().filter(|it| it.started_at >= last_submit);
        forked_since
            .filter(|it| matches!(it.activity(), Activity::Starting | Activity::Idle))
            .count()
    }

    /// Fills the reserved `slot` with a worker that has been `started`, or else empties it.
    pub fn add_worker(&mut self, slot: usize, started: Result<NewWorker, Failure>) {
        self.has_changed = true;
        match started {
            Ok(new) => {
                let mut worker = Worker::new(new, Arc::clone(&self.options));
                if self.starts.lost > 0 {
                    self.starts.lost -= 1;
                    self.starts.restarts += 1;
                    worker.is_unproven = self.starts.wanted > 0;
                }
                self.starts.wanted = self.starts.wanted.saturating_sub(1);
                self.insert(worker);
            }
            Err(failure) => {
                let code = os_code(&failure);
                let refusal = Ending::from(failure);
                let claimed = self.slots.release(slot);
                self.jobs
                    .finish_all(&Default::default(), &claimed, &refusal);
                match code {
                    Some(code @ (EAGAIN | EMFILE | ENFILE | ENOMEM | ETOOMANYREFS)) => {
                        self.handle_shortage(refusal, code);
                    }
                    _ => self.give_up(refusal, clock::now() + TICK),
                }
            }
        }
    }

    pub fn insert(&mut self, worker: Worker) {
        self.tick.active_at = worker.started_at;
        self.lifecycle
            .add(worker.process.pid(), WorkerEvent::Started);
        if let Some(confined) = &worker.confined {
            (self.jobs).open_queue(worker.slot, Arc::clone(&confined.memory));
        }
        self.slots.insert(Box::new(worker));
        // It may have sent something before it was known, and it has a descriptor to poll.
        self.due = 0;
    }

    /// The OS has refused a start for a lack of something that may soon be free again.
    fn handle_shortage(&mut self, refusal: Ending, code: i32) {
        let now = clock::now();
        // Those that are starting have yet to take the descriptors that were sent to them.
        if self.slots.count(Activity::Starting) > 0 {
            self.starts.retry_at = now + TICK;
            return;
        }
        if self.starts.shortages == SHORTAGES {
            return self.give_up(refusal, now + TICK);
        }
        self.starts.retry_at = now + (TICK << self.starts.shortages);
        self.starts.shortages += 1;
        // Any process of the user's can cause this for a moment, also another pool's hostile worker.
        if code == ETOOMANYREFS {
            return;
        }
        if self.size() == 0 {
            self.jobs.refuse_oldest(&refusal);
        }
        (self.starts.failure, self.starts.wanted) = (Some(refusal), 0);
    }

    /// Decides whether a worker that has gone is replaced.
    pub fn handle_loss(&mut self, worker: &Worker, death: &Arc<Death>, now: Moment) {
        self.has_changed = true;
        if worker.is_dismissed || self.mode.is_one_task() {
            return;
        }
        self.starts.lost += 1;
        if let Some(ready_at) = worker.ready_at {
            // Workers that die by themselves as soon as they are ready are not started for ever.
            let is_proven =
                !worker.is_unproven || !worker.jobs.is_empty() || now > ready_at + SECOND;
            self.starts.wanted +=
                usize::from(matches!(self.mode, Mode::Pool { eager: true, .. }) && is_proven);
            return;
        }
        let tries = match death.was_refused() {
            _ if death.killed == Some(Why::NoAnswer) => 1,
            true => TRIES,
            false => TRIES * self.options.workers.min(8),
        };
        let failure = Ending::DiedAtStart(Arc::clone(death));
        self.starts.deaths += 1;
        match self.starts.deaths >= tries || now > worker.started_at + 10 * SECOND {
            true => self.give_up(failure, now + SECOND),
            false => self.starts.failure = Some(failure),
        }
    }

    /// Jobs wait for the workers that are left. If there are none, they all fail.
    fn give_up(&mut self, refusal: Ending, retry_at: Moment) {
        // One that is leaving makes room for another try.
        self.starts.is_refusing = self.size() == 0;
        if self.starts.is_refusing {
            self.jobs.refuse_all(&refusal);
            self.starts.deaths = 0;
        }
        (
            self.starts.failure,
            self.starts.retry_at,
            self.starts.wanted,
        ) = (Some(refusal), retry_at, 0);
    }
}

fn os_code(failure: &Failure) -> Option<i32> {
    let error = failure.as_anyhow()?.downcast_ref::<io::Error>()?;
    error.raw_os_error()
}
