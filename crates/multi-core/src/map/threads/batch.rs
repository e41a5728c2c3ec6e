//! A batch of a map's items, each in a slot that its result then takes over.
//!
//! A slot has one owner at a time. It is the [`Writer`]'s until `filled` covers it, then that of
//! the worker which moves `claimed` past it, and the [`Reader`]'s once its `done` is set. Items are
//! claimed one by one. That is cheap while a batch has one worker, and lets another join in when
//! an item turns out slow.

use multi_runtime::discard_each;
use std::cell::UnsafeCell;
use std::mem::{self, needs_drop};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

enum Content<I, R> {
    Empty,
    Item(I),
    Result(R),
}

struct Slot<I, R> {
    content: UnsafeCell<Content<I, R>>,
    done: AtomicBool,
}

impl<I, R> Slot<I, R> {
    /// # Safety
    ///
    /// The caller must own the slot.
    #[inline(always)]
    unsafe fn take(&self) -> Content<I, R> {
        // SAFETY: nobody else touches the content.
        unsafe { self.content.get().replace(Content::Empty) }
    }

    /// # Safety
    ///
    /// As for `take`. The slot should be empty, or what it holds is leaked.
    #[inline(always)]
    unsafe fn put(&self, content: Content<I, R>) {
        // SAFETY: nobody else touches the content.
        unsafe { self.content.get().write(content) }
    }
}

pub(super) struct Batch<I, R> {
    /// The index of the first item in the whole input.
    first: usize,
    slots: Box<[Slot<I, R>]>,
    filled: AtomicUsize,
    claimed: AtomicUsize,
    /// How many workers are in it. It is only a hint.
    pub workers: AtomicUsize,
}

// SAFETY: a slot has one owner at a time, so items and results only move between threads.
unsafe impl<I: Send, R: Send> Sync for Batch<I, R> {}

/// An empty batch for `len` items from the index `first` on.
pub(super) fn new<I, R>(first: usize, len: usize) -> (Writer<I, R>, Reader<I, R>) {
    let slot = |_| Slot {
        content: UnsafeCell::new(Content::Empty),
        done: AtomicBool::new(false),
    };
    let batch = Arc::new(Batch {
        first,
        slots: (0..len).map(slot).collect(),
        filled: AtomicUsize::new(0),
        claimed: AtomicUsize::new(0),
        workers: AtomicUsize::new(0),
    });
    let reader = Reader {
        batch: Arc::clone(&batch),
        front: 0,
        taken: 0,
    };
    (Writer(batch), reader)
}

impl<I, R> Batch<I, R> {
    pub fn claimed(&self) -> usize {
        self.claimed.load(Relaxed)
    }

    pub fn is_single(&self) -> bool {
        self.slots.len() == 1
    }

    pub fn has_unclaimed(&self) -> bool {
        self.claimed() < self.filled.load(Relaxed)
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.filled.load(Relaxed) == self.slots.len()
    }

    pub fn is_all_claimed(&self) -> bool {
        self.claimed() == self.slots.len()
    }

    /// Claims up to `most` items, one after another. It stores what `run` makes of each, and then
    /// calls `stored`.
    #[inline(always)]
    pub fn work(&self, most: usize, mut run: impl FnMut(usize, I) -> R, stored: impl Fn()) {
        let (slots, first) = (&self.slots[..self.filled.load(Acquire)], self.first);
        let mut at = self.claimed();
        for _ in 0..most {
            let slot = loop {
                let Some(slot) = slots.get(at) else { return };
                match self.claimed.compare_exchange(at, at + 1, Relaxed, Relaxed) {
                    Ok(_) => break slot,
                    Err(next) => at = next,
                }
            };
            // SAFETY: `filled` covers the slot, and this is the one claim of it.
            let Content::Item(item) = (unsafe { slot.take() }) else {
                unreachable!("a filled slot holds an item")
            };
            let result = run(first + at, item);
            // SAFETY: the slot is this worker's until `done` is set.
            unsafe { slot.put(Content::Result(result)) };
            slot.done.store(true, Release);
            stored();
            at += 1;
        }
    }
}

impl<I, R> Drop for Batch<I, R> {
    fn drop(&mut self) {
        if needs_drop::<Content<I, R>>() {
            let contents = self.slots.iter_mut().map(|slot| slot.content.get_mut());
            let held = contents.filter(|content| !matches!(content, Content::Empty));
            discard_each(held.map(|content| mem::replace(content, Content::Empty)));
        }
    }
}

/// The one handle that fills a batch.
pub(super) struct Writer<I, R>(Arc<Batch<I, R>>);

impl<I, R> Writer<I, R> {
    #[inline]
    pub fn batch(&self) -> &Arc<Batch<I, R>> {
        &self.0
    }

    /// Offers `item` to the workers. The batch must not be full.
    #[inline]
    pub fn push(&mut self, item: I) {
        let at = self.0.filled.load(Relaxed);
        // SAFETY: `filled` does not cover this slot yet, and only this handle moves it.
        unsafe { self.0.slots[at].put(Content::Item(item)) };
        self.0.filled.store(at + 1, Release);
    }
}

/// The one handle that takes a batch's results.
pub(super) struct Reader<I, R> {
    batch: Arc<Batch<I, R>>,
    /// The results before this slot have all been taken.
    front: usize,
    taken: usize,
}

impl<I, R> Reader<I, R> {
    pub fn batch(&self) -> &Batch<I, R> {
        &self.batch
    }

    pub fn has_results(&self) -> bool {
        let slots = self.batch.slots.get(self.front..self.batch.claimed());
        slots.is_some_and(|slots| slots.iter().any(|slot| slot.done.load(Relaxed)))
    }

    /// Hands each result that is there to `each`, with its index, and says how many there were.
    #[inline]
    pub fn drain(&mut self, each: &mut impl FnMut(usize, R)) -> usize {
        let (batch, claimed, before) = (&*self.batch, self.batch.claimed(), self.taken);
        for (slot, at) in batch.slots[..claimed].iter().zip(0..).skip(self.front) {
            if slot.done.load(Acquire) {
                slot.done.store(false, Relaxed);
                self.taken += 1;
                // SAFETY: `done` was set, and only this handle acts on that.
                if let Content::Result(result) = unsafe { slot.take() } {
                    each(batch.first + at, result);
                }
            }
        }
        if self.taken == claimed {
            self.front = claimed;
        }
        self.taken - before
    }

    /// Whether every slot has had its result taken.
    pub fn is_spent(&self) -> bool {
        self.taken == self.batch.slots.len()
    }
}
