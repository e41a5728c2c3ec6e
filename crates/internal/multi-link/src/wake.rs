//! How any of several workers wakes the one thread that waits for their replies.

use multi_os::clock::{Anchor, Moment};
use multi_runtime::Event;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

/// What a thread wants to be woken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// It is not waiting.
    None,
    /// A worker that cannot go on by itself. It comes for the replies soon anyway.
    Stalls,
    /// Every reply.
    Replies,
}

/// The word on which a thread sleeps. Zeroed memory is a valid one.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct WakeWord {
    count: AtomicU32,
    event: Event,
    interest: AtomicU32,
}

impl WakeWord {
    /// Wakes its thread, or keeps it from falling asleep.
    pub fn wake(&self) {
        self.count.fetch_add(1, Release);
        self.event.notify();
    }

    /// How often it has been woken. Read this before looking for replies, and pass it to `wait`.
    #[inline]
    pub fn count(&self) -> u32 {
        self.count.load(Acquire)
    }

    /// A reply that is sent after this wakes the word, and one that was sent before can be seen.
    pub fn set_interest(&self, interest: Interest) {
        self.interest.store(interest as u32, Relaxed);
        fence(SeqCst);
    }

    /// A worker that asks must have had a fence since its last reply.
    #[inline]
    pub fn interest(&self) -> Interest {
        match self.interest.load(Relaxed) {
            0 => Interest::None,
            1 => Interest::Stalls,
            _ => Interest::Replies,
        }
    }

    /// Blocks until its count is no longer `count`, or until `deadline`.
    pub fn wait(&self, count: u32, deadline: Moment, spins: bool) {
        let is_woken = || self.count() != count;
        if !(spins && multi_runtime::spin_until(is_woken)) {
            self.event
                .sleep_until(Anchor::get().instant(deadline), is_woken);
        }
    }
}
