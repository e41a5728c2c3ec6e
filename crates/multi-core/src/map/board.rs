//! What a map's caller and workers share, and the workers' side.

use super::batch::Batch;
use crate::config::Config;
use crate::engine::{Judge, Runner};
use crate::{Context, TaskError};
use multi_runtime::spin_until;
use multi_runtime::{LocalEvent, Lock, Padded};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Single items are announced without a fence, so whoever waits for one looks again after this long.
pub(super) const SECOND_LOOK: Duration = Duration::from_millis(1);

pub(super) type Shared<I, T> = Arc<Batch<I, Result<T, TaskError>>>;

/// The fields that are read for every item keep clear of those that are written.
#[repr(C)]
pub(super) struct Board<I, T> {
    pub batches: Padded<Lock<Batches<I, T>>>,
    pub new_item: Padded<LocalEvent>,
    pub new_result: Padded<LocalEvent>,
    /// Set while the caller wants to hear of every result, not only of whole batches.
    pub eager: AtomicBool,
    pub judge: Judge,
}

pub(super) struct Batches<I, T> {
    /// No worker has begun these.
    pub fresh: VecDeque<Shared<I, T>>,
    pub begun: Vec<Shared<I, T>>,
    /// Whether the caller is still filling the newest.
    pub filling: bool,
    pub input_ended: bool,
}

impl<I, T> Batches<I, T> {
    /// A batch with an unclaimed item. Unless `any`, only one that nobody else is touching.
    pub fn find(&mut self, any: bool) -> Option<Shared<I, T>> {
        let whole = self.fresh.len() > usize::from(self.filling);
        // A worker that caught up with the caller has left these, and they come before fresh ones.
        if (any || !self.filling || !self.fresh.is_empty())
            && let Some(deserted) = self.begun.iter().find(|it| it.is_deserted())
        {
            return Some(Arc::clone(deserted));
        }
        if (whole || any) && self.fresh.front().is_some_and(|it| it.has_unclaimed()) {
            self.begun.extend(self.fresh.pop_front());
            return self.begun.last().cloned();
        }
        let mut begun = self.begun.iter();
        any.then(|| begun.find(|it| it.has_unclaimed()).cloned())?
    }

    fn are_over(&self) -> bool {
        self.input_ended && !(self.fresh.iter().chain(&self.begun)).any(|it| it.has_unclaimed())
    }
}

impl<I, T> Board<I, T> {
    pub fn new(config: &Config) -> Self {
        let batches = Batches {
            fresh: VecDeque::new(),
            begun: Vec::new(),
            filling: false,
            input_ended: false,
        };
        Self {
            batches: Padded::new(Lock::new(batches)),
            new_item: Padded::default(),
            new_result: Padded::default(),
            eager: AtomicBool::new(false),
            judge: Judge::new(config),
        }
    }

    /// Blocks until there is a batch to work on, or will be none.
    fn next_batch(&self) -> Option<Shared<I, T>> {
        let mut batch = None;
        let mut look = |any| {
            let mut batches = self.batches.0.lock();
            batch = batches.find(any);
            batch.is_some() || batches.are_over()
        };
        // Two threads in one batch pass cache lines back and forth for every item. If its items
        // are quick, it is done with before this spin is.
        if !spin_until(|| look(false)) && !look(true) {
            sleep_unfenced(&self.new_item.0, || look(true));
        }
        batch
    }

    /// A worker's whole life.
    pub fn work(&self, f: &impl Fn(&Context, I) -> anyhow::Result<T>) {
        let mut runner = Runner::new(&self.judge);
        while let Some(batch) = self.next_batch() {
            let answered = || {
                if self.eager.load(Relaxed) {
                    self.new_result.0.notify_unfenced();
                }
            };
            runner.run_items(&mut batch.visit(answered), f);
            self.new_result.0.notify();
        }
    }
}

pub(super) fn sleep_unfenced(event: &LocalEvent, mut ready: impl FnMut() -> bool) {
    let mut patience = SECOND_LOOK;
    while !event.sleep_until(Some(Instant::now() + patience), &mut ready) {
        patience = (patience * 4).min(Duration::from_millis(250));
    }
}
