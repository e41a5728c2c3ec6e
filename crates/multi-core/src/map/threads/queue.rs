//! The batches that a map's threads share, and a worker's way through them.

use super::batch::{Batch, Reader};
use crate::engine::{Judge, Runner};
use crate::error::Label;
use crate::{Context, TaskError};
use multi_runtime::{LocalEvent, LocalWaitQueue, Lock, Padded, spin_until};
use std::collections::VecDeque;
use std::mem;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize, compiler_fence};
use std::task::Wake;
use std::time::Duration;

/// What happens inside a batch is announced without a fence, so whoever waits for it looks again
/// by itself after this long.
pub(super) const SECOND_LOOK: Duration = Duration::from_millis(1);

pub(super) type ItemResult<T> = Result<T, TaskError>;
type SharedBatch<I, T> = Arc<Batch<I, ItemResult<T>>>;

/// How whoever collects a map's results is woken.
#[derive(Default)]
pub(super) struct Signal {
    pub raised: AtomicBool,
    pub event: LocalEvent,
}

impl Signal {
    #[cold]
    pub fn raise(&self) {
        // Unlike a store, this keeps what an earlier raiser has released.
        self.raised.swap(true, Release);
        self.event.notify();
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raise();
    }
}

/// The fields that are read for every item keep clear of those that are written.
#[repr(C)]
pub(super) struct Queue<I, T> {
    /// Workers that have been asked for, not counting second tries.
    pub spawned: AtomicUsize,
    /// How often a worker was dropped without having run.
    pub refused: AtomicUsize,
    /// Results that have been handed over.
    pub collected: AtomicUsize,
    pub batches: Padded<Lock<Batches<I, T>>>,
    pub new_item: Padded<LocalWaitQueue>,
    /// Set while the collector wants to hear of every result, not only of whole batches.
    pub eager: AtomicBool,
    pub signal: Arc<Signal>,
    pub judge: Judge,
}

pub(super) struct Batches<I, T> {
    /// Oldest first, each with how far it had been claimed at the last look.
    pub open: VecDeque<(SharedBatch<I, T>, usize)>,
    /// For the collector to pick up.
    pub readers: Vec<Reader<I, ItemResult<T>>>,
    /// Whether items are being added to the newest.
    pub filling: bool,
    pub input_ended: bool,
}

/// Two threads in one batch pass cache lines back and forth for every item, and even a look at one
/// slows its thread down. So a worker is choosy at first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    /// A batch that nobody is filling or working on.
    Free,
    /// That, or one whose workers have not moved since the last such look.
    FreeOrStalled,
    /// A free one, or else any.
    Any,
}

impl<I, T> Batches<I, T> {
    /// The oldest such batch with an unclaimed item.
    pub fn find(&mut self, want: Want) -> Option<SharedBatch<I, T>> {
        let is_done =
            |it: &Batch<I, _>| (want != Want::Free || !it.is_entered()) && it.is_all_claimed();
        while self.open.front().is_some_and(|(it, _)| is_done(it)) {
            self.open.pop_front();
        }
        let suits = self.open.iter_mut().position(|(it, seen)| {
            let suits = match it.is_entered() {
                false => it.is_full() || !self.filling,
                true => want == Want::FreeOrStalled && mem::replace(seen, it.claimed()) == *seen,
            };
            suits && it.has_unclaimed()
        });
        let any = || {
            self.open
                .iter()
                .position(|(it, _)| want == Want::Any && it.has_unclaimed())
        };
        suits.or_else(any).map(|at| Arc::clone(&self.open[at].0))
    }
}

impl<I, T> Queue<I, T> {
    pub fn new(judge: Judge) -> Self {
        let batches = Batches {
            open: VecDeque::new(),
            readers: Vec::new(),
            filling: false,
            input_ended: false,
        };
        Self {
            spawned: AtomicUsize::new(0),
            refused: AtomicUsize::new(0),
            collected: AtomicUsize::new(0),
            batches: Padded::new(Lock::new(batches)),
            new_item: Padded::default(),
            eager: AtomicBool::new(false),
            signal: Arc::default(),
            judge,
        }
    }

    /// Blocks until there is a batch to work on, and enters it. `None` once there will be none.
    fn enter(&self) -> Option<SharedBatch<I, T>> {
        let mut found = None;
        let mut look = |want| {
            let mut batches = self.batches.0.lock();
            found = batches.find(want);
            found
                .iter()
                .for_each(|it| _ = it.workers.fetch_add(1, Relaxed));
            found.is_some()
                || (batches.input_ended && !batches.open.iter().any(|(it, _)| it.has_unclaimed()))
        };
        if !look(Want::FreeOrStalled) && !spin_until(|| look(Want::Free)) {
            self.new_item
                .0
                .sleep_unfenced(SECOND_LOOK, || look(Want::Any));
        }
        found
    }

    /// A worker's whole life.
    pub fn work(&self, f: &impl Fn(&Context, I) -> anyhow::Result<T>) {
        let mut runner = Runner::new(&self.judge);
        while let Some(batch) = self.enter() {
            self.visit(&batch, &mut runner, f);
            batch.workers.fetch_sub(1, Release);
            self.signal.raise();
        }
    }

    /// Runs the items that it can claim in `batch`.
    // By itself its loop keeps to registers.
    #[inline(never)]
    fn visit(
        &self,
        batch: &Batch<I, ItemResult<T>>,
        runner: &mut Runner<'_>,
        f: &impl Fn(&Context, I) -> anyhow::Result<T>,
    ) {
        let mut visit = batch.visit(|| {
            compiler_fence(SeqCst);
            if self.eager.load(Relaxed) {
                self.signal.raise();
            }
        });
        while let Some(item) = visit.claim() {
            let next = |value| {
                visit.answer(Ok(value));
                visit.claim().map_or(Break(()), Continue)
            };
            let Err(unjudged) = runner.run_while_plain(item, f, next) else {
                return;
            };
            let label = Label::unnamed(visit.index());
            let report = runner.report(&label, unjudged);
            visit.answer(report.map_err(|setback| self.judge.explain(&label, setback)));
        }
    }
}
