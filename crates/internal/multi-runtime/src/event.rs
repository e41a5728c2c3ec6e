//! Waiting for a condition that someone else makes true.

use super::atomic::Ordering::{Relaxed, SeqCst};
use super::atomic::{AtomicU32, fence};
use super::spin::spin_until;
use super::{sleep_on, wake_from};
use std::time::{Duration, Instant};

/// Lets waiters sleep until a condition holds, at no system call while nobody sleeps.
///
/// The lowest bit of its one word says that someone sleeps, and a wake-up adds one, which clears
/// that bit and changes the word that they sleep on. Each side writes, fences and then reads what
/// the other writes, so a waiter sees the condition or the notifier sees the bit. The condition's
/// own atomics must order whatever data it guards.
///
/// Zeroed memory is a valid event. It works across processes; a process that is killed inside
/// [`notify`](Self::notify) loses that wake-up, so wait there with a deadline.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Event<const SHARED: bool = true, const WAKES_ALL: bool = true>(AtomicU32);

/// An [`Event`] in the memory of one process.
pub type LocalEvent = Event<false>;

/// An [`Event`] that wakes one waiter at a time, for waiters that compete for the same thing.
///
/// A wake-up clears the bit although others still sleep, so further notifications cost nothing and
/// wake nobody. The woken waiter makes up for them: it sets the bit again before it looks, and calls
/// [`pass_on`](Event::pass_on) after it has taken its share. A process that is killed between the
/// two leaves the others asleep until the first of their deadlines.
pub type WaitQueue<const SHARED: bool = true> = Event<SHARED, false>;

/// A [`WaitQueue`] in the memory of one process.
pub type LocalWaitQueue = WaitQueue<false>;

impl<const SHARED: bool, const WAKES_ALL: bool> Event<SHARED, WAKES_ALL> {
    /// Wakes all waiters, or one of a [`WaitQueue`]. Call it after making their condition true.
    #[inline]
    pub fn notify(&self) {
        fence(SeqCst);
        self.notify_unfenced();
    }

    /// As [`notify`](Self::notify), but cheaper, and it can miss a waiter who is just falling
    /// asleep. For waiters that look again by themselves.
    #[inline]
    pub fn notify_unfenced(&self) {
        std::sync::atomic::compiler_fence(SeqCst);
        self.wake_if_marked(self.0.load(Relaxed));
    }

    /// As [`notify`](Self::notify), where a `SeqCst` write has made the condition true. That and a
    /// `SeqCst` read need no fence between them.
    #[inline]
    pub fn notify_after_seq_cst(&self) {
        // Loom takes both for less than they are.
        if cfg!(loom) {
            fence(SeqCst);
        }
        self.wake_if_marked(self.0.load(SeqCst));
    }

    #[inline]
    fn wake_if_marked(&self, word: u32) {
        if word & 1 == 1 {
            self.wake(word);
        }
    }

    #[cold]
    fn wake(&self, word: u32) {
        let next = word.wrapping_add(1);
        // If the exchange fails, another notifier has done the same.
        if self.0.compare_exchange(word, next, SeqCst, Relaxed).is_ok() {
            wake_from(&self.0, SHARED, WAKES_ALL);
        }
    }

    /// Whether someone has gone to sleep since the last wake-up. It is only a hint.
    #[inline]
    pub fn is_slept_on(&self) -> bool {
        self.0.load(Relaxed) & 1 == 1
    }

    /// Blocks until `ready` is true or `deadline` passes, and says which. It spins first.
    pub fn wait_until(&self, deadline: Option<Instant>, mut ready: impl FnMut() -> bool) -> bool {
        if ready() {
            return true;
        }
        if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            return false;
        }
        spin_until(&mut ready) || self.sleep_until(deadline, ready)
    }

    /// As [`wait_until`](Self::wait_until) without the spinning, for waits that are sure to be long.
    pub fn sleep_until(&self, deadline: Option<Instant>, mut ready: impl FnMut() -> bool) -> bool {
        loop {
            let word = self.0.fetch_or(1, SeqCst) | 1;
            fence(SeqCst);
            if ready() {
                return true;
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                return false;
            }
            sleep_on(&self.0, SHARED, word, left);
            if WAKES_ALL && ready() {
                return true;
            }
        }
    }
}

impl<const SHARED: bool> WaitQueue<SHARED> {
    /// Wakes the next waiter if there is one, and `is_more_left` for it.
    #[inline]
    pub fn pass_on(&self, is_more_left: impl FnOnce() -> bool) {
        if self.is_slept_on() && is_more_left() {
            self.notify();
        }
    }

    /// Wakes all waiters, whether or not the bit is set. It always makes a system call.
    pub fn notify_all(&self) {
        self.0.fetch_add(2, SeqCst);
        wake_from(&self.0, SHARED, true);
    }

    /// Blocks until `ready` is true, where that is told by [`notify_unfenced`](Self::notify_unfenced).
    ///
    /// A notifier can miss only a bit that is just being set. So the waiter that sets it looks again
    /// after `pause`. One that leaves instead wakes the next, whatever is left.
    pub fn sleep_unfenced(&self, pause: Duration, mut ready: impl FnMut() -> bool) {
        loop {
            let before = self.0.fetch_or(1, SeqCst);
            fence(SeqCst);
            if ready() {
                return self.notify();
            }
            let time = (before & 1 == 0).then_some(pause);
            sleep_on(&self.0, SHARED, before | 1, time);
        }
    }
}
