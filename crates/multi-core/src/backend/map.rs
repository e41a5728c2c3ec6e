//! `map_each` for backends whose tasks share the caller's memory.
//!
//! The input need not be `Send`, so the caller reads it, a bounded way ahead, and offers each item
//! as soon as it has it. Workers are ordinary tasks of the backend. Batches grow while items are
//! quick, and a worker with no batch of its own joins another's, so slow items never queue behind
//! each other while a worker is idle.

use super::batch::{Batch, Feeder};
use super::{
    Config, Engine, Failure, Judge, Label, Report, Runner, Want, contain, is_endless, spin_until,
};
use crate::group::scope::run_scope;
use crate::sync::{LocalEvent, Lock};
use crate::{Cause, Context, Group, Outcome, TaskError};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

const LARGEST_BATCH: usize = 4096;
/// Batches grow while the caller gets through one in less than this.
const BATCH_TIME: Duration = Duration::from_micros(200);
const BATCHES_PER_WORKER: usize = 4;
/// Single items are announced without a fence, so whoever waits for one looks again after this long.
const SECOND_LOOK: Duration = Duration::from_millis(1);

type Shared<I, T> = Arc<Batch<I, Report<T>>>;
/// Batches that no worker has begun, and those that one has.
type Batches<I, T> = (VecDeque<Shared<I, T>>, Vec<Shared<I, T>>);

struct Board<I, T> {
    judge: Judge,
    batches: Lock<Batches<I, T>>,
    input_ended: AtomicBool,
    new_item: LocalEvent,
    new_result: LocalEvent,
    /// Set while the caller wants to hear of every result, not only of whole batches.
    eager: AtomicBool,
}

/// Runs a `map_each` with `config` on tasks of `workers`, which must be a group with no options of
/// [`Config`] set.
pub fn map_on_threads<I, T: Send>(
    workers: impl Engine<Value = ()>,
    config: &Config,
    items: impl Iterator<Item = I>,
    f: impl Fn(&Context, I) -> anyhow::Result<T> + Sync,
    each: impl FnMut(Outcome<T>),
) where
    I: Send,
{
    let board = Board {
        judge: Judge::new(config),
        batches: Lock::default(),
        input_ended: AtomicBool::new(false),
        new_item: LocalEvent::default(),
        new_result: LocalEvent::default(),
        eager: AtomicBool::new(false),
    };
    let (board, f) = (&board, &f);
    // A worker's only error is that it did not start, and `Caller` has passed that on.
    let _ = run_scope(workers, |scope| {
        let hire = || {
            scope.spawn(move |_| {
                board.work(f);
                Ok(())
            });
        };
        let limit = config.map_limit();
        let (workers, refusals, open) = (scope.engine(), Vec::new(), VecDeque::new());
        let mut caller = Caller {
            board,
            workers,
            hire,
            limit,
            hired: 0,
            gone: 0,
            refusals,
            fed: 0,
            reported: 0,
            open,
        };
        caller.run(items, each);
        Ok(())
    });
}

impl<I, T> Board<I, T> {
    fn find_batch(&self) -> Option<Shared<I, T>> {
        let (fresh, begun) = &mut *self.batches.lock();
        if fresh.front().is_some_and(|batch| batch.has_unclaimed()) {
            begun.extend(fresh.pop_front());
            return begun.last().cloned();
        }
        begun.iter().find(|batch| batch.has_unclaimed()).cloned()
    }

    fn work(&self, f: &impl Fn(&Context, I) -> anyhow::Result<T>) {
        let mut runner = Runner::new(&self.judge);
        loop {
            let mut batch = None;
            let ready = || {
                let ended = self.input_ended.load(Acquire);
                batch = self.find_batch();
                batch.is_some() || ended
            };
            wait_unfenced(&self.new_item, ready);
            let Some(batch) = batch else { return };
            let run = |index, item| runner.run(&Label::unnamed(index), |context| f(context, item));
            batch.work(run, || {
                if self.eager.load(Relaxed) {
                    self.new_result.notify_unfenced();
                }
                true
            });
            self.new_result.notify();
        }
    }
}

fn wait_unfenced(event: &LocalEvent, mut ready: impl FnMut() -> bool) {
    let mut patience = SECOND_LOOK;
    if !spin_until(&mut ready) {
        while !event.sleep_until(Some(Instant::now() + patience), &mut ready) {
            patience = (patience * 4).min(Duration::from_millis(250));
        }
    }
}

/// The calling thread's side.
struct Caller<'a, I, T, G, H> {
    board: &'a Board<I, T>,
    workers: &'a G,
    hire: H,
    limit: usize,
    hired: usize,
    /// How many of the workers' own outcomes have been taken.
    gone: usize,
    /// Why workers did not start, until an item has been charged with each.
    refusals: Vec<TaskError>,
    fed: usize,
    reported: usize,
    open: VecDeque<Feeder<I, Report<T>>>,
}

impl<I, T, G: Engine<Value = ()>, H: Fn()> Caller<'_, I, T, G, H> {
    fn run(&mut self, mut items: impl Iterator<Item = I>, mut each: impl FnMut(Outcome<T>)) {
        let (mut size, mut more) = (1, true);
        let window = self.limit.saturating_mul(BATCHES_PER_WORKER);
        let mut last_fed = Instant::now();
        while more || !self.open.is_empty() {
            let feed = more && self.open.len() < window;
            if feed {
                more = self.feed(&mut items, size);
                let now = Instant::now();
                let quick = now - std::mem::replace(&mut last_fed, now) < BATCH_TIME;
                // Until results come back, nothing is known of how long an item takes.
                size = if quick {
                    (size * 2).min(self.reported + 1)
                } else {
                    size / 2
                }
                .clamp(1, LARGEST_BATCH);
            }
            self.staff();
            if !self.report(&mut each) && !feed {
                self.wait();
            }
        }
    }

    /// Offers up to `size` more items, and says whether the input goes on.
    fn feed(&mut self, items: &mut impl Iterator<Item = I>, size: usize) -> bool {
        let board = self.board;
        let size = if board.judge.context().is_cancelled() && is_endless(items) {
            0
        } else {
            size
        };
        let mut feeder = Feeder::new(self.fed, size);
        board.batches.lock().0.push_back(Arc::clone(feeder.batch()));
        let first = self.fed;
        for item in items.take(size) {
            feeder.push(item);
            self.fed += 1;
            board.new_item.notify_unfenced();
            if self.hired < self.limit {
                self.hire_if_short();
            }
        }
        self.open.push_back(feeder);
        let more = size > 0 && self.fed - first == size;
        board.input_ended.store(!more, Release);
        board.new_item.notify();
        more
    }

    fn hire_if_short(&mut self) {
        if self.hired < self.limit.min(self.fed - self.reported) {
            self.hired += 1;
            (self.hire)();
        }
    }

    /// A worker that could not start costs one item, so that the refusal is not lost. The map goes
    /// on with one worker fewer, but tries again for the last.
    fn staff(&mut self) {
        let (roll, judge) = (self.workers.roll(), &self.board.judge);
        while self.gone < roll.ended() {
            self.gone += 1;
            let outcome = self
                .workers
                .outcomes(|outcomes| outcomes.take(roll.judge()));
            self.refusals
                .extend(outcome.and_then(|outcome| outcome.result.err()));
        }
        while !self.refusals.is_empty()
            && let Some(batch) = self.board.find_batch()
        {
            let charge = |index, item| {
                contain(|| drop(item));
                let refusal = self
                    .refusals
                    .pop()
                    .expect("one is left, and a batch stops after one item");
                let failure = Failure::new(refusal.kind(), refusal.restated());
                (self.hired, self.limit) = (self.hired - 1, (self.limit - 1).max(1));
                Err(judge.failed(&Label::unnamed(index), failure))
            };
            batch.work(charge, || false);
            self.hire_if_short();
        }
    }

    fn report(&mut self, each: &mut impl FnMut(Outcome<T>)) -> bool {
        let (before, judge) = (self.reported, &self.board.judge);
        for feeder in &mut self.open {
            feeder.take_results(|index, report| {
                self.reported += 1;
                let label = Label::unnamed(index);
                let result = report.map_err(|setback| judge.explain(&label, setback));
                each(label.outcome(result));
            });
        }
        let batches = self.open.len();
        self.open.retain(|feeder| !feeder.is_spent());
        if self.open.len() < batches {
            self.board
                .batches
                .lock()
                .1
                .retain(|batch| Arc::strong_count(batch) > 1);
        }
        self.reported > before || self.open.len() < batches
    }

    /// Blocks until there is something to report, or a worker has ended.
    fn wait(&self) {
        let (board, roll) = (self.board, self.workers.roll());
        // Quick items are best taken a batch at a time, and slow ones one by one.
        let whole_batch = || self.open.iter().any(Feeder::is_finished) || roll.ended() > self.gone;
        if board
            .new_result
            .wait_until(Some(Instant::now() + SECOND_LOOK), whole_batch)
        {
            return;
        }
        board.eager.store(true, Relaxed);
        wait_unfenced(&board.new_result, || {
            let worker_ended = || roll.ended() > self.gone;
            self.open.iter().any(Feeder::has_results)
                || self
                    .workers
                    .block(Want::Outcome, Some(Instant::now()), worker_ended)
        });
        board.eager.store(false, Relaxed);
    }
}

/// If the input or `each` panics, the workers skip what they have been given, and leave.
impl<I, T, G, H> Drop for Caller<'_, I, T, G, H> {
    fn drop(&mut self) {
        if self.reported < self.fed {
            self.board
                .judge
                .context()
                .cancel_for(&Cause::note("the map was abandoned"));
        }
        self.board.input_ended.store(true, Release);
        self.board.new_item.notify();
    }
}
