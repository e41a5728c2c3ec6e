//! A run of a map's items, and the places for their results.

use crate::sync::Padded;
use std::cell::UnsafeCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// Items pass from the one [`Feeder`] to any number of workers, and results pass back.
///
/// Items are claimed one at a time, which is cheap while a batch has one worker, and lets an idle
/// worker join in when an item turns out slow. A slot belongs to the feeder until `filled` covers
/// it, then to the worker that moves `claimed` past it, and to the feeder again once it is `done`.
#[repr(C)]
pub(super) struct Batch<I, R> {
    filled: Padded<AtomicUsize>,
    claimed: Padded<AtomicUsize>,
    /// The index of the first item in the whole input.
    first: usize,
    slots: Box<[Slot<I, R>]>,
}

struct Slot<I, R> {
    done: AtomicBool,
    content: UnsafeCell<Content<I, R>>,
}

enum Content<I, R> {
    Empty,
    Item(I),
    Result(R),
}

// SAFETY: a slot has one owner at a time, so items and results only move between threads.
unsafe impl<I: Send, R: Send> Sync for Batch<I, R> {}

impl<I, R> Batch<I, R> {
    pub fn has_unclaimed(&self) -> bool {
        self.claimed.0.load(Relaxed) < self.filled.0.load(Relaxed)
    }

    /// Turns items into results with `work`, while one is unclaimed and `go_on`, which is called
    /// after each, is true.
    #[inline]
    pub fn work(&self, mut work: impl FnMut(usize, I) -> R, mut go_on: impl FnMut() -> bool) {
        let (mut filled, mut at) = (0, self.claimed.0.load(Relaxed));
        loop {
            if at >= filled {
                filled = self.filled.0.load(Acquire);
                if at >= filled {
                    return;
                }
            }
            if let Err(now) = self
                .claimed
                .0
                .compare_exchange(at, at + 1, Relaxed, Relaxed)
            {
                at = now;
                continue;
            }
            let slot = &self.slots[at];
            // SAFETY: `filled` covers the slot, and this thread has claimed it.
            let content = unsafe { &mut *slot.content.get() };
            if let Content::Item(item) = std::mem::replace(content, Content::Empty) {
                *content = Content::Result(work(self.first + at, item));
            }
            slot.done.store(true, Release);
            at += 1;
            if !go_on() {
                return;
            }
        }
    }
}

/// The one handle that fills a batch and takes its results.
pub(super) struct Feeder<I, R> {
    batch: Arc<Batch<I, R>>,
    filled: usize,
    /// The results before this slot have been taken.
    taken: usize,
}

impl<I, R> Feeder<I, R> {
    pub fn new(first: usize, len: usize) -> Self {
        let empty = |_| Slot {
            done: AtomicBool::new(false),
            content: UnsafeCell::new(Content::Empty),
        };
        let slots = (0..len).map(empty).collect();
        let batch = Batch {
            filled: Padded::default(),
            claimed: Padded::default(),
            first,
            slots,
        };
        Self {
            batch: Arc::new(batch),
            filled: 0,
            taken: 0,
        }
    }

    pub fn batch(&self) -> &Arc<Batch<I, R>> {
        &self.batch
    }

    #[inline]
    pub fn push(&mut self, item: I) {
        // SAFETY: `filled` does not cover this slot yet, so it is the feeder's.
        unsafe { *self.batch.slots[self.filled].content.get() = Content::Item(item) };
        self.filled += 1;
        self.batch.filled.0.store(self.filled, Release);
    }

    /// The slots that may hold a result.
    fn claimed(&self) -> &[Slot<I, R>] {
        &self.batch.slots[self.taken..self.batch.claimed.0.load(Relaxed).max(self.taken)]
    }

    /// Whether its last item has a result, and there is any to take.
    pub fn is_finished(&self) -> bool {
        let last = self.batch.slots[..self.filled].last();
        last.is_some_and(|slot| slot.done.load(Relaxed)) && self.has_results()
    }

    pub fn has_results(&self) -> bool {
        // SAFETY: a slot that is done is the feeder's.
        let full =
            |slot: &Slot<I, R>| matches!(unsafe { &*slot.content.get() }, Content::Result(_));
        self.claimed()
            .iter()
            .any(|slot| slot.done.load(Acquire) && full(slot))
    }

    /// Hands each result that is ready to `each`, with its index.
    #[inline]
    pub fn take_results(&mut self, mut each: impl FnMut(usize, R)) {
        let mut gapless = true;
        for at in self.taken..self.taken + self.claimed().len() {
            let slot = &self.batch.slots[at];
            if slot.done.load(Acquire) {
                // SAFETY: its worker has marked the slot done, so it is the feeder's again.
                let content = unsafe { slot.content.get().replace(Content::Empty) };
                if let Content::Result(result) = content {
                    each(self.batch.first + at, result);
                }
            } else {
                gapless = false;
            }
            self.taken += usize::from(gapless);
        }
    }

    pub fn is_spent(&self) -> bool {
        self.taken == self.filled
    }
}
