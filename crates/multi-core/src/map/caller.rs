//! The calling thread's side of a map: it reads the input, hires workers and collects results.

use super::Sink;
use super::batch::Feeder;
use super::board::{Board, SECOND_LOOK, sleep_unfenced};
use crate::engine::runner::Items;
use crate::engine::{Engine, Want};
use crate::error::{Failure, Label};
use crate::map::ordered::is_endless;
use crate::{Cause, TaskError};
use multi_runtime::contain;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Batches grow while the caller gets through one in less than this.
const BATCH_TIME: Duration = Duration::from_micros(200);
const BATCHES_PER_WORKER: usize = 4;

pub(super) struct Caller<'a, I, T, G, H> {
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
    /// Whether the input has ended, and every item has been reported.
    complete: bool,
    open: VecDeque<Feeder<I, Result<T, TaskError>>>,
}

impl<'a, I, T, G: Engine<Value = ()>, H: Fn()> Caller<'a, I, T, G, H> {
    pub fn new(board: &'a Board<I, T>, workers: &'a G, hire: H, limit: usize) -> Self {
        Self {
            board,
            workers,
            hire,
            limit,
            hired: 0,
            gone: 0,
            refusals: Vec::new(),
            fed: 0,
            reported: 0,
            complete: false,
            open: VecDeque::new(),
        }
    }

    /// Returns the number of items.
    pub fn run<S: Sink<T>>(mut self, mut items: impl Iterator<Item = I>, sink: &mut S) -> usize {
        let (mut size, mut more) = (1, true);
        let window = self.limit.saturating_mul(BATCHES_PER_WORKER);
        let mut last_fed = Instant::now();
        while more || !self.open.is_empty() {
            let feed = more && self.open.len() < window;
            if feed {
                more = self.feed(&mut items, size, sink);
                let now = Instant::now();
                let quick = now - std::mem::replace(&mut last_fed, now) < BATCH_TIME;
                // Until results come back, nothing is known of how long an item takes.
                size = if quick {
                    (size * 2).min(self.reported + 1)
                } else {
                    size / 2
                }
                .clamp(1, S::LARGEST_BATCH);
            }
            self.staff();
            if !self.report(sink) && !feed {
                self.wait(S::STREAMS);
            }
        }
        self.complete = true;
        self.fed
    }

    /// Offers up to `size` more items, and says whether the input goes on.
    fn feed(
        &mut self,
        items: &mut impl Iterator<Item = I>,
        size: usize,
        sink: &mut impl Sink<T>,
    ) -> bool {
        let board = self.board;
        let mut more = !(board.judge.context().is_cancelled() && is_endless(items));
        let (first, mut feeder) = (self.fed, Feeder::new(self.fed, sink.places(size)));
        let mut batches = board.batches.0.lock();
        batches.fresh.push_back(Arc::clone(feeder.batch()));
        batches.filling = true;
        drop(batches);
        while more && !feeder.is_full() {
            // The input may block until an earlier item has run, so that must have its worker.
            let most = if self.hired < self.limit { 1 } else { size };
            more = feeder.fill(items, most, || board.new_item.0.notify_unfenced());
            self.fed = first + feeder.filled();
            self.hire_if_short();
        }
        self.open.push_back(feeder);
        let mut batches = board.batches.0.lock();
        (batches.filling, batches.input_ended) = (false, !more);
        drop(batches);
        board.new_item.0.notify();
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
        let (roll, board) = (self.workers.roll(), self.board);
        while self.gone < roll.ended() {
            self.gone += 1;
            let outcome = self
                .workers
                .outcomes(|outcomes| outcomes.take(roll.judge()));
            self.refusals
                .extend(outcome.and_then(|outcome| outcome.result.err()));
        }
        let find = || board.batches.0.lock().find(true);
        while !self.refusals.is_empty()
            && let Some(batch) = find()
        {
            let mut visit = batch.visit(|| ());
            if let Some((index, item)) = visit.claim()
                && let Some(refusal) = self.refusals.pop()
            {
                contain(|| drop(item));
                let failure = Failure::new(refusal.kind(), refusal.restated());
                (self.hired, self.limit) = (self.hired - 1, (self.limit - 1).max(1));
                let (judge, label) = (&board.judge, Label::unnamed(index));
                visit.answer(Err(judge.explain(&label, judge.failed(&label, failure))));
            }
            self.hire_if_short();
        }
    }

    fn report(&mut self, sink: &mut impl Sink<T>) -> bool {
        let (before, batches) = (self.reported, self.open.len());
        for feeder in &mut self.open {
            self.reported += sink.collect(feeder);
        }
        self.open.retain(|feeder| !feeder.is_spent());
        if self.open.len() < batches {
            let begun = &mut self.board.batches.0.lock().begun;
            begun.retain(|batch| Arc::strong_count(batch) > 1);
        }
        self.reported > before || self.open.len() < batches
    }

    /// Blocks until there is something to report, or a worker has ended.
    fn wait(&self, streams: bool) {
        let (board, roll) = (self.board, self.workers.roll());
        let worker_ended = || roll.ended() > self.gone;
        // Quick items are best taken a batch at a time, and slow ones one by one.
        let whole_batch = || self.open.iter().any(Feeder::is_finished) || worker_ended();
        let soon = Some(Instant::now() + SECOND_LOOK);
        if board.new_result.0.wait_until(soon, whole_batch) {
            return;
        }
        board.eager.store(streams, Relaxed);
        sleep_unfenced(&board.new_result.0, || {
            whole_batch()
                || (streams && self.open.iter().any(Feeder::has_results))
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
        if !self.complete {
            let context = self.board.judge.context();
            context.cancel_for(&Cause::note("the map was abandoned"));
            self.board.batches.0.lock().input_ended = true;
            self.board.new_item.0.notify();
        }
    }
}
