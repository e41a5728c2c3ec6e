//! A run of a map's items, and the places for their results.

use super::shelf::{Place, Stretch, View, places};
use crate::engine::runner::Items;
use multi_runtime::Padded;
use multi_runtime::discard_each;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Items pass from the one [`Feeder`] to any number of workers, and results pass back.
///
/// Items are claimed one at a time, which is cheap while a batch has one worker, and lets an idle
/// worker join in when an item turns out slow. An item's place is the feeder's until `filled`
/// covers it, and then belongs to the worker that moves `claimed` past it.
#[repr(C)]
pub(super) struct Batch<I, R> {
    filled: Padded<AtomicUsize>,
    claimed: Padded<AtomicUsize>,
    /// How many results have been put by workers that have since left.
    finished: AtomicUsize,
    /// The index of the first item in the whole input.
    first: usize,
    items: Vec<Place<I>>,
    results: Stretch<R>,
}

// SAFETY: a place has one owner at a time, so items and results only move between threads.
unsafe impl<I: Send, R: Send> Sync for Batch<I, R> {}

impl<I, R> Batch<I, R> {
    pub fn has_unclaimed(&self) -> bool {
        self.claimed.0.load(Relaxed) < self.filled.0.load(Relaxed)
    }

    /// Whether it has an unclaimed item, and no worker.
    pub fn is_deserted(&self) -> bool {
        self.finished.load(Relaxed) == self.claimed.0.load(Relaxed) && self.has_unclaimed()
    }

    /// Joins in. `answered` is called after each result.
    #[inline]
    pub fn visit<A: Fn()>(&self, answered: A) -> Visit<'_, I, R, A> {
        Visit {
            batch: self,
            items: &self.items,
            results: self.results.view(),
            filled: 0,
            at: self.claimed.0.load(Relaxed),
            owes: false,
            count: 0,
            answered,
        }
    }
}

/// One worker's time in a batch.
pub(super) struct Visit<'a, I, R, A> {
    batch: &'a Batch<I, R>,
    items: &'a [Place<I>],
    results: View<'a, R>,
    filled: usize,
    at: usize,
    /// Whether the item `at` has been claimed, and has no result yet.
    owes: bool,
    count: usize,
    answered: A,
}

impl<I, R, A: Fn()> Items<I, R> for Visit<'_, I, R, A> {
    /// It also gives `None` if other workers keep getting in its way.
    #[inline(always)]
    fn claim(&mut self) -> Option<(usize, I)> {
        let claimed = &self.batch.claimed.0;
        for _ in 0..2 {
            if self.at >= self.filled {
                self.filled = self.batch.filled.0.load(Acquire);
                if self.at >= self.filled {
                    break;
                }
            }
            if let Err(now) = claimed.compare_exchange(self.at, self.at + 1, Relaxed, Relaxed) {
                (self.at, self.owes) = (now, false);
                continue;
            }
            self.owes = true;
            // SAFETY: `filled` covers the place, and this is the one claim of it.
            let item = unsafe { (*self.items[self.at].get()).assume_init_read() };
            return Some((self.batch.first + self.at, item));
        }
        None
    }

    #[inline(always)]
    fn answer(&mut self, result: R) {
        assert!(mem::take(&mut self.owes), "an item is answered once");
        // SAFETY: this worker alone has claimed the place, and has not answered it.
        unsafe { self.results.put(self.at, result) };
        (self.at, self.count) = (self.at + 1, self.count + 1);
        (self.answered)();
    }
}

impl<I, R, A> Drop for Visit<'_, I, R, A> {
    #[inline]
    fn drop(&mut self) {
        self.batch.finished.fetch_add(self.count, Release);
    }
}

impl<I, R> Drop for Batch<I, R> {
    fn drop(&mut self) {
        let left = &self.items[*self.claimed.0.get_mut()..*self.filled.0.get_mut()];
        // SAFETY: these were filled and never claimed, and are not read again.
        discard_each(
            left.iter()
                .map(|it| unsafe { (*it.get()).assume_init_read() }),
        );
    }
}

/// The one handle that fills a batch and takes its results.
pub(super) struct Feeder<I, R> {
    batch: Arc<Batch<I, R>>,
    /// How many results have been taken or counted.
    seen: usize,
    /// The results before this place have all been taken.
    front: usize,
}

impl<I, R> Feeder<I, R> {
    pub fn new(first: usize, results: Stretch<R>) -> Self {
        let mut items = places(results.len());
        // This memory was last read on another core. One sweep fetches it back several times
        // faster than the single stores of `fill` would.
        // SAFETY: that is the vector's own range, and a place may hold any bytes.
        unsafe { items.as_mut_ptr().write_bytes(0, items.len()) };
        let batch = Batch {
            filled: Padded::default(),
            claimed: Padded::default(),
            finished: AtomicUsize::new(0),
            first,
            items,
            results,
        };
        Self {
            batch: Arc::new(batch),
            seen: 0,
            front: 0,
        }
    }

    pub fn batch(&self) -> &Arc<Batch<I, R>> {
        &self.batch
    }

    pub fn filled(&self) -> usize {
        self.batch.filled.0.load(Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.filled() == self.batch.items.len()
    }

    /// Offers up to `most` of `items`, each as soon as it is read, and calls `offered` after each.
    /// False if the input has ended.
    #[inline]
    pub fn fill(
        &mut self,
        items: &mut impl Iterator<Item = I>,
        most: usize,
        offered: impl Fn(),
    ) -> bool {
        let (batch, start) = (&*self.batch, self.filled());
        for (place, filled) in batch.items[start..].iter().take(most).zip(start + 1..) {
            let Some(item) = items.next() else {
                return false;
            };
            // SAFETY: `filled` does not cover this place yet, so it is the feeder's.
            unsafe { (*place.get()).write(item) };
            batch.filled.0.store(filled, Release);
            offered();
        }
        true
    }

    /// Whether every item has had a result.
    pub fn is_finished(&self) -> bool {
        self.batch.finished.load(Acquire) == self.filled()
    }

    pub fn has_results(&self) -> bool {
        let results = self.batch.results.view();
        (self.front..self.batch.claimed.0.load(Relaxed)).any(|at| results.is_full(at))
    }

    /// Hands each result that is ready to `each`, with its index, and says how many there were.
    #[inline]
    pub fn take_results(&mut self, mut each: impl FnMut(usize, R)) -> usize {
        let (results, before) = (self.batch.results.view(), self.seen);
        let claimed = self.batch.claimed.0.load(Relaxed);
        for at in self.front..claimed {
            // SAFETY: the stretch has one feeder, which is borrowed mutably.
            if let Some(result) = unsafe { results.take(at) } {
                self.seen += 1;
                each(self.batch.first + at, result);
            }
        }
        if self.seen == claimed {
            self.front = claimed;
        }
        self.seen - before
    }

    /// Leaves the results where they are, and says how many are new.
    pub fn count_results(&mut self) -> usize {
        let finished = self.batch.finished.load(Acquire);
        finished - mem::replace(&mut self.seen, finished)
    }

    pub fn is_spent(&self) -> bool {
        self.seen == self.filled()
    }
}
