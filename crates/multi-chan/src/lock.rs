//! The lock that admits one sender at a time. It survives its holder.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::{Duration, Instant};

use multi_runtime::atomic::{AtomicU64, fence};
use multi_runtime::{WaitQueue, spin_until};

use crate::liveness::{HeldToken, Liveness};
use crate::wait::{Backoff, Wait};

const FREE: u64 = 0;
/// Set in a [`Ticket`], and in no token.
const STEALABLE: u64 = 1 << 63;

const FIRST_SLEEP: Duration = Duration::from_millis(1);
const LONGEST_SLEEP: Duration = Duration::from_millis(16);
/// How long a caller that would not wait still does: long enough for a holder that was only
/// preempted, but not for ever for one that is stopped.
const TRY_LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// A lock in shared memory, whose word is free, its holder's token, or a [`Ticket`].
///
/// It is never held while user code runs. A holder that must run some makes it *stealable*,
/// and then anyone who has slept once for it may take it.
#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct SendLock {
    word: AtomicU64,
    tickets: AtomicU64,
    /// A woken sender need not pass the wake-up on: whoever takes the lock will free it.
    freed: WaitQueue,
}

/// The word of a stealable lock. No two are the same, so while it stays nobody else has had the lock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket(u64);

impl SendLock {
    /// Takes the lock if it is free.
    #[inline(always)]
    pub(super) fn try_take(&self, liveness: &Liveness) -> Option<HeldToken> {
        self.replace(FREE, liveness)
    }

    #[inline(always)]
    fn replace(&self, word: u64, liveness: &Liveness) -> Option<HeldToken> {
        let held = liveness.hold_token();
        let taken = self
            .word
            .compare_exchange(word, held.token, Acquire, Relaxed);
        taken.is_ok().then_some(held)
    }

    /// Blocks until it has the lock, unless `wait` is over or `give_up` turns true first. It may take
    /// the lock from a holder who has left work half done.
    #[cold]
    pub(super) fn take(
        &self,
        liveness: &Liveness,
        wait: Wait<'_>,
        give_up: &dyn Fn() -> bool,
    ) -> Option<HeldToken> {
        let wait = match wait {
            Wait::Never => Wait::Until(Instant::now() + TRY_LOCK_TIMEOUT),
            other => other,
        };
        let is_free = || self.word.load(Relaxed) == FREE;
        let mut backoff = Backoff::between(FIRST_SLEEP, LONGEST_SLEEP);
        loop {
            let mut held = None;
            spin_until(|| {
                held = is_free().then(|| self.try_take(liveness)).flatten();
                held.is_some()
            });
            if held.is_some() || wait.is_over() || give_up() {
                return held;
            }
            if backoff.sleep(&self.freed, wait, is_free) {
                continue;
            }
            let word = self.word.load(Relaxed);
            let abandoned = word & STEALABLE != 0 || liveness.is_gone(word);
            if abandoned && let Some(token) = self.replace(word, liveness) {
                return Some(token);
            }
        }
    }

    /// Frees the lock that the caller holds. It can miss a sender who is just falling asleep, and
    /// who then looks again within [`LONGEST_SLEEP`].
    #[inline]
    pub(super) fn release(&self) {
        self.word.store(FREE, Release);
        // No sleep ends by itself in a model.
        if cfg!(loom) {
            fence(SeqCst);
        }
        self.freed.notify_unfenced();
    }

    /// Lets others steal the lock that the caller holds.
    pub(super) fn make_stealable(&self) -> Ticket {
        let ticket = self.tickets.fetch_add(1, Relaxed) | STEALABLE;
        self.word.store(ticket, Release);
        Ticket(ticket)
    }

    /// Takes a stealable lock back, if nobody has had it since.
    pub(super) fn reclaim(&self, ticket: Ticket, liveness: &Liveness) -> Option<HeldToken> {
        self.replace(ticket.0, liveness)
    }
}
