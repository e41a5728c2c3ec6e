//! Global state that starts afresh in a forked child.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

static GENERATION: AtomicU32 = AtomicU32::new(0);
static COUNTING: AtomicBool = AtomicBool::new(false);

/// A number that is different in a forked child, whoever forked it.
#[inline]
pub fn generation() -> u32 {
    if !COUNTING.load(Acquire) {
        start_counting();
    }
    GENERATION.load(Relaxed)
}

/// Threads that race here each add a handler, which is harmless. A `Once` would be a lock.
#[cold]
fn start_counting() {
    extern "C" fn count() {
        GENERATION.fetch_add(1, Relaxed);
    }
    crate::sys::after_fork(count);
    COUNTING.store(true, Release);
}

/// A `static` whose value is made on first use, and made again in a forked child.
///
/// The parent's value may describe threads that the child lacks, or be locked by one of them, so
/// the child leaks it untouched.
#[derive(Debug)]
pub struct PerProcess<T: 'static>(AtomicPtr<(u32, T)>, PhantomData<T>);

impl<T: Default + Send + Sync> PerProcess<T> {
    /// An empty cell.
    #[expect(clippy::new_without_default, reason = "it is only for statics")]
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()), PhantomData)
    }

    /// This process's value.
    #[inline]
    pub fn get(&self) -> &'static T {
        let now = generation();
        loop {
            let seen = self.0.load(Acquire);
            // SAFETY: the cell holds null or a leaked box, which is never freed or changed.
            if let Some((made_in, value)) = unsafe { seen.as_ref() }
                && *made_in == now
            {
                return value;
            }
            let fresh = Box::into_raw(Box::new((now, T::default())));
            if self
                .0
                .compare_exchange(seen, fresh, AcqRel, Acquire)
                .is_err()
            {
                // SAFETY: `fresh` came from a box just above, and nobody else has seen it.
                drop(unsafe { Box::from_raw(fresh) });
            }
        }
    }
}
