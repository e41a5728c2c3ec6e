//! The two ends of a map on threads: items go in at one, and results come out at the other.

use super::batch::{self, Reader, Writer};
use super::queue::{ItemResult, Queue, SECOND_LOOK, Want};
use super::results::Results;
use crate::TaskError;
use crate::error::{Failure, Label};
use crate::map::{Collect, Dispatch};
use multi_runtime::contain;
use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};

/// How soon a refused thread is asked for again, while other workers live.
const RETRY: Duration = Duration::from_millis(10);

pub(super) struct Sender<'a, I, T, S, N> {
    queue: &'a Queue<I, T>,
    spawn: S,
    /// Gives the slots for the results of a new batch: at most as many as it is asked for.
    next_slots: N,
    /// How many more workers it may ask for.
    vacancies: usize,
    /// The newest batch, unless that is full. It is in one of these, as the workers last heard.
    filling: Option<Writer<I, ItemResult<T>>>,
    flushed: Option<Writer<I, ItemResult<T>>>,
}

impl<'a, I, T, S: Fn(), N: FnMut(usize) -> Results<ItemResult<T>>> Sender<'a, I, T, S, N> {
    pub fn new(queue: &'a Queue<I, T>, spawn: S, next_slots: N, limit: usize) -> Self {
        Self {
            queue,
            spawn,
            next_slots,
            vacancies: limit,
            filling: None,
            flushed: None,
        }
    }

    #[cold]
    fn open(&mut self, index: usize, len: usize) -> &mut Writer<I, ItemResult<T>> {
        let (writer, reader) = match self.flushed.take() {
            Some(writer) => (writer, None),
            None => {
                let (writer, reader) = batch::new(index, (self.next_slots)(len));
                (writer, Some(reader))
            }
        };
        let mut batches = self.queue.batches.0.lock();
        if let Some(reader) = reader {
            batches.open.push_back((writer.batch().clone(), usize::MAX));
            batches.readers.push(reader);
        }
        batches.filling = true;
        self.filling.insert(writer)
    }

    /// The next read may block until the item `index` has run, so that must have its worker now.
    #[cold]
    fn staff(&mut self, index: usize) {
        let spawned = self.queue.spawned.load(Relaxed);
        if spawned + self.queue.collected.load(Relaxed) <= index {
            self.queue.spawned.store(spawned + 1, Relaxed);
            self.vacancies -= 1;
            (self.spawn)();
        }
    }
}

impl<I, T, S: Fn(), N: FnMut(usize) -> Results<ItemResult<T>>> Dispatch<I>
    for Sender<'_, I, T, S, N>
{
    #[inline]
    fn send(&mut self, index: usize, item: I, batch: usize) {
        self.send_some(index, std::iter::once(item), batch);
    }

    /// It stops at the end of a batch, and after each item while workers are missing.
    #[inline]
    fn send_some(&mut self, first: usize, mut items: impl Iterator<Item = I>, batch: usize) {
        let Some(item) = items.next() else { return };
        let (new_item, most) = (
            &self.queue.new_item.0,
            if self.vacancies > 0 { 1 } else { usize::MAX },
        );
        let writer = match &mut self.filling {
            Some(writer) => writer,
            None => self.open(first, batch),
        };
        if writer.fill(item, items, most, || new_item.notify_unfenced()) {
            new_item.notify();
            self.filling = None;
        }
        if self.vacancies > 0 {
            self.staff(first);
        }
    }

    fn flush(&mut self) {
        if self.filling.is_some() {
            self.flushed = self.filling.take();
            self.queue.batches.0.lock().filling = false;
            self.queue.new_item.0.notify();
        }
    }
}

impl<I, T, S, N> Drop for Sender<'_, I, T, S, N> {
    fn drop(&mut self) {
        self.queue.batches.0.lock().input_ended = true;
        self.queue.new_item.0.notify_all();
    }
}

pub(super) struct Receiver<'a, I, T, S: Fn(), O: Fn() -> Option<TaskError>> {
    queue: &'a Queue<I, T>,
    spawn: S,
    /// The signal's flag, which is looked at for every item.
    raised: &'a AtomicBool,
    /// Blocks for the outcome of a worker, and gives its error if it was refused.
    next_refusal: O,
    readers: VecDeque<Reader<I, ItemResult<T>>>,
    /// When to take results from batches that workers are still in, which slows them down.
    sweep_at: Instant,
    /// How many refusals have been seen to, and how many of those workers are still missing.
    refusals: usize,
    missing: usize,
    retry_at: Option<Instant>,
    /// Whether results are taken out, and not left in a map's output.
    takes: bool,
}

impl<'a, I, T, S: Fn(), O: Fn() -> Option<TaskError>> Receiver<'a, I, T, S, O> {
    pub fn new(queue: &'a Queue<I, T>, spawn: S, next_refusal: O) -> Self {
        Self {
            queue,
            spawn,
            raised: &queue.signal.raised,
            next_refusal,
            readers: VecDeque::new(),
            sweep_at: Instant::now(),
            refusals: 0,
            missing: 0,
            retry_at: None,
            takes: false,
        }
    }

    /// The map goes on with the workers that it has, and asks again for the others. A refusal costs
    /// an item only if no worker is left, or if it is the refusal of an option, which is no moment's.
    #[cold]
    fn replace_workers(&mut self) {
        let (queue, now) = (self.queue, Instant::now());
        let alone = |missing| missing == self.queue.spawned.load(Relaxed);
        while self.refusals < self.queue.refused.load(Acquire) {
            let Some(refusal) = (self.next_refusal)() else {
                continue;
            };
            (self.refusals, self.missing) = (self.refusals + 1, self.missing + 1);
            self.retry_at = is_shortage(&refusal).then_some(now + RETRY);
            if alone(self.missing) || self.retry_at.is_none() {
                self.charge_next(&refusal);
            }
        }
        let due = alone(self.missing) || self.retry_at.is_some_and(|at| at <= now);
        if self.missing > 0 && due && queue.batches.0.lock().find(Want::Any).is_some() {
            self.missing -= 1;
            (self.spawn)();
        }
    }

    /// Fails the next item that waits, if there is one.
    fn charge_next(&self, refusal: &TaskError) {
        let Some(batch) = self.queue.batches.0.lock().find(Want::Any) else {
            return;
        };
        let mut visit = batch.visit(|| self.queue.signal.raise());
        if let Some(item) = visit.claim() {
            let (judge, label) = (&self.queue.judge, Label::unnamed(visit.index()));
            let setback = if judge.context().is_cancelled() {
                judge.skipped(&label, item)
            } else {
                contain(|| drop(item));
                judge.failed(&label, Failure::new(refusal.kind(), refusal.restated()))
            };
            visit.answer(Err(judge.explain(&label, setback)));
        }
    }

    /// Calls `drain` on the batches that may have results, and says how many it took in all.
    pub fn visit(
        &mut self,
        mut drain: impl FnMut(&mut Reader<I, ItemResult<T>>) -> usize,
    ) -> usize {
        self.raised.swap(false, Acquire);
        if self.missing > 0 {
            self.replace_workers();
        }
        // A second try may be refused too, and the next read may wait for that item.
        while self.refusals < self.queue.refused.load(Relaxed) {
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
            let entered = reader.batch().is_entered();
            // Workers take batches in order, so none has come further than this.
            if !entered && reader.batch().claimed() == 0 {
                break;
            }
            if sweep || !entered {
                count += drain(reader);
            }
            match reader.is_spent() {
                true => drop(self.readers.remove(at)),
                false => at += 1,
            }
        }
        self.queue.collected.fetch_add(count, Relaxed);
        count
    }

    fn take_new_batches(&mut self) {
        let mut batches = self.queue.batches.0.lock();
        self.readers.extend(batches.readers.drain(..));
    }
}

/// After a panic it drops what is left as that comes: a task may be waiting for something that a
/// value holds, such as a buffer.
impl<I, T, S: Fn(), O: Fn() -> Option<TaskError>> Drop for Receiver<'_, I, T, S, O> {
    fn drop(&mut self) {
        while self.takes && std::thread::panicking() {
            self.drain(|_, result| contain(|| drop(result)));
            if self.readers.iter().all(Reader::is_drained) {
                return;
            }
            self.wait(false);
        }
    }
}

fn is_shortage(refusal: &TaskError) -> bool {
    let kind = refusal.downcast_ref().map(io::Error::kind);
    matches!(
        kind,
        Some(io::ErrorKind::WouldBlock | io::ErrorKind::OutOfMemory)
    )
}

impl<I, T, S: Fn(), O: Fn() -> Option<TaskError>> Collect<T> for Receiver<'_, I, T, S, O> {
    #[inline]
    fn has_results(&self) -> bool {
        self.raised.load(Relaxed)
    }

    fn drain(&mut self, mut each: impl FnMut(usize, ItemResult<T>)) {
        self.takes = true;
        self.visit(|batch| batch.take(&mut each));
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
