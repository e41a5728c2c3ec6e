//! The two ends of a map on threads: items go in at one, and results come out at the other.

use super::batch::{self, Reader, Writer};
use super::queue::{ItemResult, Queue, SECOND_LOOK};
use crate::error::{Failure, Label};
use crate::map::{Collect, Dispatch};
use crate::{Outcome, TaskError};
use multi_runtime::contain;
use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};

/// A larger batch would no longer stay in the cache.
const LARGEST_BATCH: usize = 2048;
/// How soon a refused thread is asked for again, while other workers live.
const RETRY: Duration = Duration::from_millis(10);

/// What the two ends know of the workers.
#[derive(Default)]
pub(super) struct Counts {
    /// Workers that have been asked for, not counting second tries.
    spawned: AtomicUsize,
    /// How often one was dropped without having run.
    pub refused: AtomicUsize,
    /// Results that have been handed over.
    collected: AtomicUsize,
}

pub(super) struct Sender<'a, I, T, S> {
    pub queue: &'a Queue<I, T>,
    pub counts: &'a Counts,
    pub spawn: S,
    pub limit: usize,
    pub writer: Option<Writer<I, ItemResult<T>>>,
    /// As the workers last heard.
    pub filling: bool,
}

impl<I, T, S> Sender<'_, I, T, S> {
    #[cold]
    fn open(&mut self, index: usize, len: usize) {
        self.writer.take_if(|writer| writer.batch().is_full());
        let new = self
            .writer
            .is_none()
            .then(|| batch::new(index, len.min(LARGEST_BATCH)));
        let mut batches = self.queue.batches.0.lock();
        if let Some((writer, reader)) = new {
            batches.open.push_back((writer.batch().clone(), usize::MAX));
            batches.readers.push(reader);
            self.writer = Some(writer);
        }
        (batches.filling, self.filling) = (true, true);
    }
}

impl<I, T, S: Fn()> Dispatch<I> for Sender<'_, I, T, S> {
    #[inline]
    fn send(&mut self, index: usize, item: I, batch: usize) {
        let writer = loop {
            match &mut self.writer {
                Some(writer) if self.filling && !writer.batch().is_full() => break writer,
                _ => self.open(index, batch),
            }
        };
        writer.push(item);
        match writer.batch().is_full() {
            true => self.queue.new_item.0.notify(),
            false => self.queue.new_item.0.notify_unfenced(),
        }
        // The next read may block until this item has run, so it must have its worker now.
        let spawned = self.counts.spawned.load(Relaxed);
        if spawned < self.limit && spawned <= index - self.counts.collected.load(Relaxed).min(index)
        {
            self.counts.spawned.store(spawned + 1, Relaxed);
            (self.spawn)();
        }
    }

    fn flush(&mut self) {
        if std::mem::take(&mut self.filling) {
            self.queue.batches.0.lock().filling = false;
            self.queue.new_item.0.notify();
        }
    }
}

impl<I, T, S> Drop for Sender<'_, I, T, S> {
    fn drop(&mut self) {
        self.queue.batches.0.lock().input_ended = true;
        self.queue.new_item.0.notify();
    }
}

pub(super) struct Receiver<'a, I, T, S, O> {
    queue: &'a Queue<I, T>,
    counts: &'a Counts,
    spawn: S,
    /// Blocks for the outcome of a worker.
    next_worker: O,
    readers: VecDeque<Reader<I, ItemResult<T>>>,
    /// When to take results from batches that workers are still in, which slows them down.
    sweep_at: Instant,
    /// How many refusals have been seen to, and how many of those workers are still missing.
    refusals: usize,
    missing: usize,
    retry_at: Option<Instant>,
}

impl<'a, I, T, S: Fn(), O: Fn() -> Option<Outcome<()>>> Receiver<'a, I, T, S, O> {
    pub fn new(queue: &'a Queue<I, T>, counts: &'a Counts, spawn: S, next_worker: O) -> Self {
        Self {
            queue,
            counts,
            spawn,
            next_worker,
            readers: VecDeque::new(),
            sweep_at: Instant::now(),
            refusals: 0,
            missing: 0,
            retry_at: None,
        }
    }

    /// The map goes on with the workers that it has, and asks again for the others. A refusal costs
    /// an item only if no worker is left, or if it is the refusal of an option, which is no moment's.
    #[cold]
    fn replace_workers(&mut self) {
        let (queue, now) = (self.queue, Instant::now());
        let alone = |missing| missing == self.counts.spawned.load(Relaxed);
        while self.refusals < self.counts.refused.load(Acquire) {
            let Some(Outcome {
                result: Err(refusal),
                ..
            }) = (self.next_worker)()
            else {
                continue;
            };
            (self.refusals, self.missing) = (self.refusals + 1, self.missing + 1);
            self.retry_at = is_shortage(&refusal).then_some(now + RETRY);
            if alone(self.missing) || self.retry_at.is_none() {
                let batch = queue.batches.0.lock().find(true);
                let fail = |index, item| Err(self.charge(index, item, &refusal));
                batch.inspect(|batch| batch.work(1, fail, || queue.signal.raise()));
            }
        }
        let due = alone(self.missing) || self.retry_at.is_some_and(|at| at <= now);
        if self.missing > 0 && due && queue.batches.0.lock().find(true).is_some() {
            self.missing -= 1;
            (self.spawn)();
        }
    }

    fn charge(&self, index: usize, item: I, refusal: &TaskError) -> TaskError {
        let (judge, label) = (&self.queue.judge, Label::unnamed(index));
        if judge.context().is_cancelled() {
            return judge.explain(&label, judge.skipped(&label, item));
        }
        contain(|| drop(item));
        let failure = Failure::new(refusal.kind(), refusal.restated());
        judge.explain(&label, judge.failed(&label, failure))
    }

    fn take_new_batches(&mut self) {
        let mut batches = self.queue.batches.0.lock();
        self.readers.extend(batches.readers.drain(..));
    }
}

fn is_shortage(refusal: &TaskError) -> bool {
    let kind = refusal.downcast_ref().map(io::Error::kind);
    matches!(
        kind,
        Some(io::ErrorKind::WouldBlock | io::ErrorKind::OutOfMemory)
    )
}

impl<I, T, S: Fn(), O: Fn() -> Option<Outcome<()>>> Collect<T> for Receiver<'_, I, T, S, O> {
    #[inline]
    fn has_results(&self) -> bool {
        self.queue.signal.raised.load(Relaxed)
    }

    fn drain(&mut self, mut each: impl FnMut(usize, ItemResult<T>)) {
        self.queue.signal.raised.swap(false, Acquire);
        if self.missing > 0 || self.refusals < self.counts.refused.load(Relaxed) {
            self.replace_workers();
        }
        self.take_new_batches();
        let (now, mut count) = (Instant::now(), 0);
        let sweep = now >= self.sweep_at;
        if sweep {
            self.sweep_at = now + SECOND_LOOK;
        }
        let mut at = 0;
        while let Some(reader) = self.readers.get_mut(at) {
            let entered = reader.batch().workers.load(Acquire) > 0;
            // Workers take batches in order, so none has come further than this.
            if !entered && reader.batch().claimed() == 0 {
                break;
            }
            if sweep || !entered {
                count += reader.drain(&mut each);
            }
            match reader.is_spent() {
                true => drop(self.readers.remove(at)),
                false => at += 1,
            }
        }
        self.counts.collected.fetch_add(count, Relaxed);
    }

    /// Quick items are best taken a batch at a time. If no batch ends soon, an item in one has
    /// turned out slow, and results are taken one by one.
    fn wait(&mut self, quick: bool) {
        let (queue, event) = (self.queue, &self.queue.signal.event);
        let raised = || queue.signal.raised.load(Relaxed);
        let after = |time| Some(Instant::now() + time);
        if quick && event.wait_until(after(SECOND_LOOK), raised) {
            return;
        }
        queue.eager.store(true, Relaxed);
        // Whoever enters a later batch sees the flag. In these, results may have come unannounced.
        self.take_new_batches();
        let large = || self.readers.iter().filter(|it| !it.batch().is_single());
        let found = large().next().is_some()
            && event.sleep_until(after(SECOND_LOOK), || {
                raised() || large().any(Reader::has_results)
            });
        if !found {
            event.wait_until(after(RETRY).filter(|_| self.missing > 0), raised);
        }
        queue.eager.store(false, Relaxed);
        self.sweep_at = Instant::now();
    }
}
