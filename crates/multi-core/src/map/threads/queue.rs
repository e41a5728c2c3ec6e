//! The batches that a map's threads share, and a worker's way through them.

use super::batch::{Batch, Reader};
use crate::engine::{Judge, Runner};
use crate::error::Label;
use crate::{Context, TaskError};
use multi_runtime::{LocalEvent, Lock, Padded, spin_until};
use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, compiler_fence};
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
    pub fn raise(&self) {
        self.raised.store(true, Release);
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
    pub batches: Padded<Lock<Batches<I, T>>>,
    pub new_item: Padded<LocalEvent>,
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

impl<I, T> Batches<I, T> {
    /// The oldest batch with an unclaimed item.
    ///
    /// Two threads in one batch pass cache lines back and forth for every item. So unless `any`,
    /// it passes over one that is being filled, or in which another worker is getting on.
    pub fn find(&mut self, any: bool) -> Option<SharedBatch<I, T>> {
        while self.open.front().is_some_and(|(it, _)| it.is_all_claimed()) {
            self.open.pop_front();
        }
        let filling = self.filling;
        let mut unclaimed = self.open.iter_mut().filter(|(it, _)| it.has_unclaimed());
        unclaimed.find_map(|(batch, seen)| {
            let free = match batch.workers.load(Relaxed) {
                0 => batch.is_full() || !filling,
                _ => mem::replace(seen, batch.claimed()) == *seen,
            };
            (free || any).then(|| Arc::clone(batch))
        })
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
        let mut look = |any| {
            let mut batches = self.batches.0.lock();
            let last = batches.input_ended;
            found = batches.find(any || last);
            found
                .iter()
                .for_each(|it| _ = it.workers.fetch_add(1, Relaxed));
            found.is_some() || last
        };
        if !spin_until(|| look(false)) {
            self.new_item.0.sleep_unfenced(SECOND_LOOK, || look(true));
        }
        found
    }

    /// A worker's whole life.
    pub fn work(&self, f: &impl Fn(&Context, I) -> anyhow::Result<T>) {
        let mut runner = Runner::new(&self.judge);
        while let Some(batch) = self.enter() {
            let run = |index, item| {
                let label = Label::unnamed(index);
                let report = runner.run(&label, |context| f(context, item));
                report.map_err(|setback| self.judge.explain(&label, setback))
            };
            batch.work(usize::MAX, run, || {
                compiler_fence(SeqCst);
                if self.eager.load(Relaxed) {
                    self.signal.raise();
                }
            });
            batch.workers.fetch_sub(1, Release);
            self.signal.raise();
        }
    }
}
