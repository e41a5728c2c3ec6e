//! A flag that is set once, and that threads can sleep on.

use crate::gate::idle;
use crate::sys;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Instant;

/// A flag that is set once. Whoever sees it set also sees what its setter did before.
///
/// Setting and waking are two steps, so that many latches can be set before any thread wakes.
#[derive(Debug, Default)]
pub struct Latch {
    own: AtomicU32,
    /// A word that stands in for `own`, and the value that it holds until the latch is set.
    shared: Option<(&'static AtomicU32, u32)>,
    has_sleepers: AtomicBool,
}

impl Latch {
    /// A latch that is set once `word` holds anything but `unset`, an even number. Another process
    /// may change the word, and must then wake it.
    #[inline]
    pub fn shared(word: &'static AtomicU32, unset: u32) -> Self {
        Self {
            shared: Some((word, unset)),
            ..Self::default()
        }
    }

    /// The word that holds the flag, and its value while unset.
    #[inline]
    fn word(&self) -> (&AtomicU32, u32) {
        self.shared.unwrap_or((&self.own, 0))
    }

    /// Whether it has been set. This is one atomic load.
    #[inline]
    pub fn is_set(&self) -> bool {
        let (word, unset) = self.word();
        word.load(Acquire) != unset
    }

    /// As [`is_set`](Self::is_set), for a latch that is known not to be [`shared`](Self::shared).
    #[inline]
    pub fn is_set_here(&self) -> bool {
        debug_assert!(self.shared.is_none());
        self.own.load(Acquire) != 0
    }

    /// Sets it. Call [`wake`](Self::wake) afterwards.
    pub fn set(&self) {
        let (word, unset) = self.word();
        let _ = word.compare_exchange(unset, unset | 1, SeqCst, Relaxed);
    }

    /// Wakes all sleepers, at no system call if there never were any.
    pub fn wake(&self) {
        if self.has_sleepers.load(SeqCst) {
            sys::wake(self.word().0, self.shared.is_some(), true);
        }
    }

    /// Blocks until it is set or `deadline` passes, and says whether it is set.
    pub fn wait_until(&self, deadline: Option<Instant>) -> bool {
        let (word, unset) = self.word();
        self.has_sleepers.store(true, SeqCst);
        while word.load(SeqCst) == unset {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left.is_some_and(|left| left.is_zero()) {
                return false;
            }
            sys::wait(word, self.shared.is_some(), unset, left);
        }
        true
    }

    /// Blocks until it is set, as a thread that does not stop a fork.
    ///
    /// # Safety
    ///
    /// The calling thread must hold no lock and have no shared data half-changed.
    pub unsafe fn wait_idle(&self) {
        // SAFETY: the caller holds no lock, and this only uses two atomics and sleeps.
        unsafe { idle(|| self.wait_until(None)) };
    }
}
