//! Aids that threads and forked processes share alike. Make them before the fork.
//!
//! They wait by polling and hold no lock, so a process may be killed in the middle of any call.

use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fmt, thread};

/// One atomic word in an anonymous shared mapping, which this value owns.
struct Word(NonNull<AtomicUsize>);

// SAFETY: the mapping belongs to no thread.
unsafe impl Send for Word {}
// SAFETY: the mapping is only reached as an atomic.
unsafe impl Sync for Word {}

impl Word {
    const SIZE: NonZeroUsize = NonZeroUsize::new(size_of::<AtomicUsize>()).unwrap();

    fn get(&self) -> &AtomicUsize {
        // SAFETY: the mapping is page-aligned, starts as zeros, and stays until `self` is dropped.
        unsafe { self.0.as_ref() }
    }
}

impl Default for Word {
    fn default() -> Self {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        let start = unsafe { mmap_anonymous(None, Self::SIZE, access, MapFlags::MAP_SHARED) };
        Self(start.expect("cannot map shared memory").cast())
    }
}

impl Drop for Word {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made above, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.0.cast(), Self::SIZE.get()) };
    }
}

impl fmt::Debug for Word {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}

/// A number that all clones, threads and forked children share.
#[derive(Clone, Debug, Default)]
pub struct Counter(Arc<Word>);

impl Counter {
    /// A counter at zero.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// The current value.
    #[must_use]
    pub fn get(&self) -> usize {
        self.0.get().load(SeqCst)
    }

    /// Replaces the value.
    pub fn set(&self, value: usize) {
        self.0.get().store(value, SeqCst);
    }

    /// Adds one, and returns the new value.
    pub fn increment(&self) -> usize {
        self.0.get().fetch_add(1, SeqCst).wrapping_add(1)
    }

    /// Subtracts one, and returns the new value.
    pub fn decrement(&self) -> usize {
        self.0.get().fetch_sub(1, SeqCst).wrapping_sub(1)
    }

    /// Raises the value to `value`, if it is lower.
    pub fn raise_to(&self, value: usize) {
        self.0.get().fetch_max(value, SeqCst);
    }

    /// Blocks until the value is at least `value`, or the watchdog ends the case.
    pub fn wait_for(&self, value: usize) {
        // Long waits poll rarely, or a thousand waiters would starve the one that they wait for.
        let mut pause = Duration::from_micros(50);
        while self.get() < value {
            thread::sleep(pause);
            pause = (pause * 3 / 2).min(Duration::from_millis(100));
        }
    }
}

/// A one-way switch that all clones, threads and forked children share.
#[derive(Clone, Debug, Default)]
pub struct Flag(Counter);

impl Flag {
    /// A flag that is not set.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the flag.
    pub fn set(&self) {
        self.0.set(1);
    }

    /// Whether the flag is set.
    #[must_use]
    pub fn is_set(&self) -> bool {
        self.0.get() != 0
    }

    /// Blocks until the flag is set, or the watchdog ends the case.
    pub fn wait(&self) {
        self.0.wait_for(1);
    }
}

/// A reusable meeting point for threads and forked children.
#[derive(Clone, Debug)]
pub struct Barrier {
    arrivals: Counter,
    parties: usize,
}

impl Barrier {
    /// A barrier that opens each time `parties` callers have arrived.
    #[must_use]
    pub fn new(parties: usize) -> Self {
        Self {
            arrivals: Counter::new(),
            parties: parties.max(1),
        }
    }

    /// Blocks until all parties have arrived, or the watchdog ends the case.
    pub fn wait(&self) {
        let arrival = self.arrivals.increment();
        self.arrivals
            .wait_for(arrival.next_multiple_of(self.parties));
    }
}
