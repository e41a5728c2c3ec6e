//! How any of several workers wakes the one thread that waits for their replies.

use multi_runtime::Event;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};
use std::time::Instant;

/// The number of the supervisor's bell.
pub(crate) const SUPERVISOR: usize = 0;

/// A worker that has more to do calls the supervisor at most once in this many nanoseconds. The
/// supervisor looks again that long after a call.
pub(crate) const QUIET: u64 = 1_000_000;

/// What a bell's owner wants to be woken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Listening {
    /// It is not waiting.
    No,
    /// A worker that cannot go on by itself. It comes for the replies soon anyway.
    Urgent,
    Replies,
}

/// A worker can die as it rings, so whoever waits here also looks by itself now and then.
#[repr(C, align(64))]
pub(crate) struct Bell {
    rings: AtomicU32,
    event: Event,
    listening: AtomicU32,
}

impl Bell {
    pub fn ring(&self) {
        self.rings.fetch_add(1, Release);
        self.event.notify();
    }

    /// Read this before looking for replies, and pass it to `wait`.
    #[inline]
    pub fn rings(&self) -> u32 {
        self.rings.load(Acquire)
    }

    /// A reply that is sent after this is rung for, and one that was sent before can be seen.
    pub fn listen(&self, listening: Listening) {
        self.listening.store(listening as u32, Relaxed);
        fence(SeqCst);
    }

    /// Whoever asks must have had a fence since its last reply.
    #[inline]
    pub fn listening(&self) -> Listening {
        match self.listening.load(Relaxed) {
            0 => Listening::No,
            1 => Listening::Urgent,
            _ => Listening::Replies,
        }
    }

    /// Blocks until the bell has rung more than `heard` times, or until `deadline`.
    pub fn wait(&self, heard: u32, deadline: Instant, spin: bool) {
        let rung = || self.rings() != heard;
        match spin {
            true => self.event.wait_until(Some(deadline), rung),
            false => self.event.sleep_until(Some(deadline), rung),
        };
    }
}
