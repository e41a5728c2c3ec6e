//! A batch of a map's items, and the slots for their results.
//!
//! An item's slot is the [`Writer`]'s until `filled` covers it, and then belongs to the worker that
//! moves `claimed` past it. That worker alone puts the result, which the one [`Reader`] takes. Items
//! are claimed one by one. That is cheap while a batch has one worker, and lets another join in when
//! an item turns out slow.

use super::results::{Results, Slot, View};
use multi_runtime::{Padded, discard_each};
use std::mem::{self, MaybeUninit};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

#[repr(C)]
pub(super) struct Batch<I, R> {
    filled: Padded<AtomicUsize>,
    claimed: Padded<AtomicUsize>,
    /// Whether `filled` is at its end. To look at that would slow the writer down.
    is_full: AtomicBool,
    /// How many workers are in it. It is only a hint.
    pub workers: AtomicUsize,
    /// How many results have been put by workers that have since left.
    finished: AtomicUsize,
    /// The index of the first item in the whole input.
    first: usize,
    items: Box<[Slot<I>]>,
    results: Results<R>,
}

// SAFETY: a slot has one owner at a time, so items and results only move between threads.
unsafe impl<I: Send, R: Send> Sync for Batch<I, R> {}

/// An empty batch for the items from the index `first` on.
pub(super) fn new<I, R>(first: usize, results: Results<R>) -> (Writer<I, R>, Reader<I, R>) {
    // This memory was last read on another core. One sweep of zeros fetches it back several times
    // faster than the single stores of `push` would.
    let items = (0..results.len()).map(|_| MaybeUninit::zeroed().into());
    let batch = Arc::new(Batch {
        filled: Padded::default(),
        claimed: Padded::default(),
        is_full: AtomicBool::new(false),
        workers: AtomicUsize::new(0),
        finished: AtomicUsize::new(0),
        first,
        items: items.collect(),
        results,
    });
    let reader = Reader {
        batch: Arc::clone(&batch),
        front: 0,
        taken: 0,
        counted: 0,
    };
    (Writer(batch), reader)
}

impl<I, R> Batch<I, R> {
    pub fn claimed(&self) -> usize {
        self.claimed.0.load(Relaxed)
    }

    pub fn is_entered(&self) -> bool {
        self.workers.load(Acquire) > 0
    }

    pub fn is_single(&self) -> bool {
        self.items.len() == 1
    }

    pub fn has_unclaimed(&self) -> bool {
        self.claimed() < self.filled.0.load(Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(Acquire)
    }

    pub fn is_all_claimed(&self) -> bool {
        self.claimed() == self.items.len()
    }

    /// Joins in, for the items that are there now. `answered` is called after each result.
    #[inline(always)]
    pub fn visit<A: Fn()>(&self, answered: A) -> Visit<'_, I, R, A> {
        let (filled, at) = (self.filled.0.load(Acquire), self.claimed());
        Visit {
            batch: self,
            items: &self.items[..filled],
            results: self.results.view().first(filled),
            at,
            owes: false,
            of_others: at,
            answered,
        }
    }
}

impl<I, R> Drop for Batch<I, R> {
    fn drop(&mut self) {
        let left = self.items[self.claimed()..self.filled.0.load(Relaxed)].iter();
        // SAFETY: these were filled and never claimed, and are not read again.
        discard_each(left.map(|it| unsafe { (*it.get()).assume_init_read() }));
    }
}

/// One worker's time in a batch.
pub(super) struct Visit<'a, I, R, A> {
    batch: &'a Batch<I, R>,
    /// Those that were filled when it began.
    items: &'a [Slot<I>],
    results: View<'a, R>,
    at: usize,
    /// Whether the item `at` has been claimed, and has no result yet.
    owes: bool,
    /// How many of the items before `at` it has not answered.
    of_others: usize,
    answered: A,
}

impl<I, R, A: Fn()> Visit<'_, I, R, A> {
    /// The next item. Answer it before claiming another.
    #[inline(always)]
    pub fn claim(&mut self) -> Option<I> {
        let claimed = &self.batch.claimed.0;
        // To lose twice in a row, it must share quick items with a worker that is faster alone.
        for _ in 0..2 {
            let slot = self.items.get(self.at)?;
            if let Err(next) = claimed.compare_exchange(self.at, self.at + 1, Relaxed, Relaxed) {
                self.of_others += next - self.at;
                (self.at, self.owes) = (next, false);
                continue;
            }
            self.owes = true;
            // SAFETY: `filled` covers the slot, and this is the one claim of it.
            return Some(unsafe { (*slot.get()).assume_init_read() });
        }
        None
    }

    /// The place of the claimed item in the whole input.
    #[inline(always)]
    pub fn index(&self) -> usize {
        self.batch.first + self.at
    }

    #[inline(always)]
    pub fn answer(&mut self, result: R) {
        assert!(mem::take(&mut self.owes), "an item is answered once");
        // SAFETY: this worker alone has claimed the item, and has not answered it.
        unsafe { self.results.put(self.at, result) };
        self.at += 1;
        (self.answered)();
    }
}

impl<I, R, A> Drop for Visit<'_, I, R, A> {
    #[inline(always)]
    fn drop(&mut self) {
        self.batch
            .finished
            .fetch_add(self.at - self.of_others, Release);
    }
}

/// The one handle that fills a batch.
pub(super) struct Writer<I, R>(Arc<Batch<I, R>>);

impl<I, R> Writer<I, R> {
    pub fn batch(&self) -> &Arc<Batch<I, R>> {
        &self.0
    }

    /// Offers `item` and then `more` to the workers, up to `most` in all, and calls `offered` before
    /// each read. It says whether the batch is now full, which it must not have been.
    #[inline(always)]
    pub fn fill(
        &mut self,
        mut item: I,
        mut more: impl Iterator<Item = I>,
        most: usize,
        offered: impl Fn(),
    ) -> bool {
        let batch = &*self.0;
        let mut at = batch.filled.0.load(Relaxed);
        let slots = &batch.items[..batch.items.len().min(at.saturating_add(most))];
        loop {
            // SAFETY: `filled` does not cover this slot yet, and only this handle moves it.
            unsafe { (*slots[at].get()).write(item) };
            at += 1;
            batch.filled.0.store(at, Release);
            if at >= slots.len() {
                break;
            }
            offered();
            let Some(next) = more.next() else {
                return false;
            };
            item = next;
        }
        let is_full = at == batch.items.len();
        match is_full {
            true => batch.is_full.store(true, Release),
            false => offered(),
        }
        is_full
    }
}

/// The one handle that sees to a batch's results. It either takes them all or counts them all.
pub(super) struct Reader<I, R> {
    batch: Arc<Batch<I, R>>,
    /// The results before this slot have all been taken.
    front: usize,
    taken: usize,
    counted: usize,
}

impl<I, R> Reader<I, R> {
    pub fn batch(&self) -> &Batch<I, R> {
        &self.batch
    }

    fn held(&self) -> usize {
        (self.batch.results.view()).count(self.front..self.batch.claimed())
    }

    pub fn has_results(&self) -> bool {
        self.held() > self.counted
    }

    /// Hands each new result to `each`, with its index, and says how many there were.
    #[inline]
    pub fn take(&mut self, mut each: impl FnMut(usize, R)) -> usize {
        let (results, first) = (self.batch.results.view(), self.batch.first);
        let (claimed, before) = (self.batch.claimed(), self.taken);
        for at in self.front..claimed {
            // SAFETY: the slots have one reader, which is borrowed mutably.
            if let Some(result) = unsafe { results.take(at) } {
                self.taken += 1;
                each(first + at, result);
            }
        }
        if self.taken == claimed {
            self.front = claimed;
        }
        self.taken - before
    }

    /// Leaves the results where they are, and says how many are new.
    pub fn count(&mut self) -> usize {
        let finished = self.batch.finished.load(Acquire);
        let all = match finished == self.batch.claimed() {
            true => finished,
            false => self.held(),
        };
        let new = all.saturating_sub(self.counted);
        self.counted += new;
        new
    }

    /// Whether the result of every item so far has been taken.
    pub fn is_drained(&self) -> bool {
        self.taken == self.batch.filled.0.load(Relaxed)
    }

    /// Whether every slot has had its result.
    pub fn is_spent(&self) -> bool {
        self.taken + self.counted == self.batch.items.len()
    }
}
