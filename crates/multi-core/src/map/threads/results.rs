//! The slots where workers put results. Those of a `map` become its vector without being moved.

use multi_runtime::{discard_each, prefer_huge_pages};
use std::cell::UnsafeCell;
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// It has the layout of a `V`.
pub(super) type Slot<V> = UnsafeCell<MaybeUninit<V>>;

/// A slot holds a result exactly while its flag is set.
struct Block<R> {
    flags: Vec<AtomicBool>,
    slots: Vec<Slot<R>>,
}

// SAFETY: a slot has one owner at a time, so results only move between threads.
unsafe impl<R: Send> Sync for Block<R> {}

impl<R> Block<R> {
    /// `len` empty slots, in the room of `slots`.
    fn new(mut slots: Vec<Slot<R>>, len: usize) -> Arc<Self> {
        let mut flags = Vec::with_capacity(len);
        prefer_huge_pages(&mut flags);
        prefer_huge_pages(&mut slots);
        flags.resize_with(len, AtomicBool::default);
        slots.resize_with(len, || MaybeUninit::uninit().into());
        Arc::new(Self { flags, slots })
    }

    /// The first `len` results, in the memory that they are in. There must be no others.
    fn into_vec(mut self, len: usize) -> Vec<R> {
        let flags = self.flags[..len].iter_mut();
        let all = flags.fold(true, |all, flag| all & *flag.get_mut());
        assert!(all, "every item has an outcome");
        self.flags.clear();
        let mut slots = ManuallyDrop::new(mem::take(&mut self.slots));
        // SAFETY: the layouts are the same, and the flags say that these slots hold results.
        unsafe { Vec::from_raw_parts(slots.as_mut_ptr().cast(), len, slots.capacity()) }
    }
}

impl<R> Drop for Block<R> {
    fn drop(&mut self) {
        let slots = self.flags.iter_mut().zip(&self.slots);
        let full = slots.filter_map(|(flag, slot)| flag.get_mut().then_some(slot));
        // SAFETY: the flag says that the slot holds a result, and it is not read again.
        discard_each(full.map(|slot| unsafe { (*slot.get()).assume_init_read() }));
    }
}

/// The slots of one batch. No two of these overlap.
pub(super) struct Results<R>(Arc<Block<R>>, Range<usize>);

impl<R> Results<R> {
    pub fn new(len: usize) -> Self {
        Self(Block::new(Vec::with_capacity(len), len), 0..len)
    }

    pub fn len(&self) -> usize {
        self.1.len()
    }

    #[inline]
    pub fn view(&self) -> View<'_, R> {
        let Self(block, range) = self;
        View(&block.flags[range.clone()], &block.slots[range.clone()])
    }
}

pub(super) struct View<'a, R>(&'a [AtomicBool], &'a [Slot<R>]);

impl<R> View<'_, R> {
    #[inline]
    pub fn first(self, len: usize) -> Self {
        Self(&self.0[..len], &self.1[..len])
    }

    /// # Safety
    ///
    /// There must be only one call for each slot, ever.
    #[inline(always)]
    pub unsafe fn put(&self, at: usize, result: R) {
        // SAFETY: nobody else writes the slot, or reads it before its flag is set.
        unsafe { (*self.1[at].get()).write(result) };
        self.0[at].store(true, Release);
    }

    /// How many of these slots hold a result.
    pub fn count(&self, range: Range<usize>) -> usize {
        self.0[range].iter().filter(|it| it.load(Relaxed)).count()
    }

    /// # Safety
    ///
    /// Only one thread at a time may take results.
    #[inline(always)]
    pub unsafe fn take(&self, at: usize) -> Option<R> {
        self.0[at].load(Acquire).then(|| {
            self.0[at].store(false, Relaxed);
            // SAFETY: the flag was set, and is now clear.
            unsafe { (*self.1[at].get()).assume_init_read() }
        })
    }
}

/// Hands out slots that end up as one vector. If the guess at their number is right, no result is
/// ever moved.
pub(super) struct Output<R> {
    blocks: Vec<Arc<Block<R>>>,
    /// The slots of the last block that have not been handed out.
    free: Range<usize>,
    guess: usize,
}

impl<R> Output<R> {
    /// The guess may be wild, and a flag is zeroed for each slot, so it is believed only so far.
    pub fn new(guess: usize) -> Self {
        Self {
            blocks: Vec::new(),
            free: 0..0,
            guess: guess.min(1 << 24),
        }
    }

    /// The next slots: at least one, and at most `len`.
    pub fn next(&mut self, len: usize) -> Results<R> {
        if self.free.is_empty() {
            let (mut slots, guess) = (Vec::new(), mem::take(&mut self.guess));
            if guess == 0 || slots.try_reserve_exact(guess).is_err() {
                let so_far = self.blocks.iter().skip(1).map(|it| it.slots.len());
                slots.reserve_exact(len.max(so_far.sum()));
            }
            self.free = 0..slots.capacity();
            self.blocks.push(Block::new(slots, self.free.end));
        }
        let range = self.free.start..self.free.end.min(self.free.start + len);
        self.free.start = range.end;
        Results(Arc::clone(&self.blocks[self.blocks.len() - 1]), range)
    }

    /// The first `count` results. Every [`Results`] must have been dropped.
    pub fn into_vec(self, mut count: usize) -> Vec<R> {
        let mut parts = self.blocks.into_iter().map(|block| {
            let block = Arc::into_inner(block).expect("no batch is left");
            let len = block.slots.len().min(count);
            count -= len;
            block.into_vec(len)
        });
        let mut all = parts.next().unwrap_or_default();
        parts.for_each(|mut part| all.append(&mut part));
        all.shrink_to(2 * all.len());
        all
    }
}
