//! The places where workers put a map's results.

use multi_runtime::discard_each;
use std::cell::UnsafeCell;
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// It has the layout of a `V`.
pub(super) type Place<V> = UnsafeCell<MaybeUninit<V>>;

/// `None` if there is no memory for them.
fn try_places<V>(len: usize) -> Option<Vec<Place<V>>> {
    let mut places = Vec::new();
    places.try_reserve_exact(len).ok()?;
    // SAFETY: that is the capacity, and a place needs no value.
    unsafe { places.set_len(len) };
    Some(places)
}

pub(super) fn places<V>(len: usize) -> Vec<Place<V>> {
    try_places(len).expect("out of memory for a map")
}

/// A place holds a result exactly while its flag is set.
struct Shelf<R> {
    flags: Box<[AtomicBool]>,
    places: Vec<Place<R>>,
}

// SAFETY: a place has one owner at a time, so results only move between threads.
unsafe impl<R: Send> Sync for Shelf<R> {}

impl<R> Shelf<R> {
    fn new(places: Vec<Place<R>>) -> Arc<Self> {
        let flags = places.iter().map(|_| AtomicBool::new(false)).collect();
        Arc::new(Self { flags, places })
    }

    /// The first `len` results, in the memory that they are in.
    fn into_vec(mut self, len: usize) -> Vec<R> {
        let flags = self.flags[..len].iter_mut();
        let all = flags.fold(true, |all, flag| all & *flag.get_mut());
        assert!(all, "every item has an outcome");
        self.flags = Box::default();
        let mut places = ManuallyDrop::new(mem::take(&mut self.places));
        // SAFETY: the layouts are the same, and the flags say that these places hold results.
        unsafe { Vec::from_raw_parts(places.as_mut_ptr().cast(), len, places.capacity()) }
    }
}

impl<R> Drop for Shelf<R> {
    fn drop(&mut self) {
        let full = self.flags.iter().zip(&self.places);
        let full = full.filter(|(flag, _)| flag.load(Relaxed));
        // SAFETY: the flag says that the place holds a result, and it is not read again.
        discard_each(full.map(|(_, place)| unsafe { (*place.get()).assume_init_read() }));
    }
}

/// The places of one batch. No two stretches overlap.
pub(super) struct Stretch<R>(Arc<Shelf<R>>, Range<usize>);

impl<R> Stretch<R> {
    pub fn new(len: usize) -> Self {
        Self(Shelf::new(places(len)), 0..len)
    }

    pub fn len(&self) -> usize {
        self.1.len()
    }

    #[inline]
    pub fn view(&self) -> View<'_, R> {
        View(
            &self.0.flags[self.1.clone()],
            &self.0.places[self.1.clone()],
        )
    }
}

pub(super) struct View<'a, R>(&'a [AtomicBool], &'a [Place<R>]);

impl<R> View<'_, R> {
    /// # Safety
    ///
    /// There must be only one call for each place, ever.
    #[inline]
    pub unsafe fn put(&self, at: usize, result: R) {
        // SAFETY: nobody else writes the place, or reads it before its flag is set.
        unsafe { (*self.1[at].get()).write(result) };
        self.0[at].store(true, Release);
    }

    #[inline]
    pub fn is_full(&self, at: usize) -> bool {
        self.0[at].load(Acquire)
    }

    /// # Safety
    ///
    /// Only one thread may take results.
    #[inline]
    pub unsafe fn take(&self, at: usize) -> Option<R> {
        self.is_full(at).then(|| {
            self.0[at].store(false, Relaxed);
            // SAFETY: the flag was set, and is now clear.
            unsafe { (*self.1[at].get()).assume_init_read() }
        })
    }
}

/// Hands out stretches that end up as one vector. If the guess at their total is right, no result
/// is ever moved.
pub(super) struct Stock<R> {
    shelves: Vec<Arc<Shelf<R>>>,
    /// How much of the last shelf has been handed out.
    used: usize,
}

impl<R> Stock<R> {
    /// The guess may be wild.
    pub fn new(guess: usize) -> Self {
        let first = try_places(guess).unwrap_or_default();
        Self {
            shelves: vec![Shelf::new(first)],
            used: 0,
        }
    }

    /// The next places: at most `len`, and at least one if that is.
    pub fn stretch(&mut self, len: usize) -> Stretch<R> {
        if self.last().places.len() == self.used {
            let beyond_guess = self.shelves[1..].iter().map(|it| it.places.len());
            let len = len.max(beyond_guess.sum());
            self.shelves.push(Shelf::new(places(len)));
            self.used = 0;
        }
        let range = self.used..self.last().places.len().min(self.used + len);
        self.used = range.end;
        Stretch(Arc::clone(self.last()), range)
    }

    fn last(&self) -> &Arc<Shelf<R>> {
        self.shelves.last().expect("there is always one")
    }

    /// The first `count` results. Every stretch must have been dropped.
    pub fn into_vec(self, mut count: usize) -> Vec<R> {
        let mut parts = self.shelves.into_iter().map(|shelf| {
            let shelf = Arc::into_inner(shelf).expect("no batch is left");
            let len = shelf.places.len().min(count);
            count -= len;
            shelf.into_vec(len)
        });
        let mut all = parts.next().unwrap_or_default();
        parts.for_each(|mut part| all.append(&mut part));
        all
    }
}
