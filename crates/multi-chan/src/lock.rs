//! The lock that senders take turns at. It survives its holder.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::{Duration, Instant};

use multi_runtime::{Event, spin_until};

use super::memory::{AtomicU64, fence};
use super::roster::Roster;
use super::wait::{Naps, Patience};

const FREE: u64 = 0;
/// Set in a [`Ticket`], and in no token.
const LOOSE: u64 = 1 << 63;

const FIRST_NAP: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(16);
/// How long a caller with no patience still waits: long enough for a holder that was only
/// preempted, but not for ever for one that is stopped.
const COURTESY: Duration = Duration::from_secs(1);

/// A lock in shared memory, whose word is free, its holder's token, or a [`Ticket`].
///
/// It is never held while user code runs. A holder that must run some *loosens* it instead, and
/// then anyone who has waited for a nap may take it.
#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct SendLock {
    word: AtomicU64,
    tickets: AtomicU64,
    freed: Event,
}

/// The word of a loosened lock. No two are the same, so while it stays nobody else has had the lock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket(u64);

/// How a lock was had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Taken {
    Free,
    /// From a holder who may have left work half done.
    Seized,
}

impl SendLock {
    /// Takes the lock, unless `patience` runs out or `hopeless` turns true first.
    #[inline]
    pub(super) fn take(
        &self,
        roster: &Roster,
        patience: Patience<'_>,
        hopeless: impl Fn() -> bool,
    ) -> Option<Taken> {
        if self.replace(FREE, roster) {
            return Some(Taken::Free);
        }
        self.contend(roster, patience, &hopeless)
    }

    #[inline]
    fn replace(&self, word: u64, roster: &Roster) -> bool {
        let taken = self
            .word
            .compare_exchange(word, roster.token(), Acquire, Relaxed);
        taken.is_ok()
    }

    #[cold]
    fn contend(
        &self,
        roster: &Roster,
        patience: Patience<'_>,
        hopeless: &dyn Fn() -> bool,
    ) -> Option<Taken> {
        let patience = match patience {
            Patience::None => Patience::Until(Instant::now() + COURTESY),
            other => other,
        };
        let is_free = || self.word.load(Relaxed) == FREE;
        let mut naps = Naps::between(FIRST_NAP, LONGEST_NAP);
        loop {
            if spin_until(|| is_free() && self.replace(FREE, roster)) {
                return Some(Taken::Free);
            }
            if patience.is_spent() || hopeless() {
                return None;
            }
            if naps.take(&self.freed, patience, is_free) {
                continue;
            }
            let word = self.word.load(Relaxed);
            let abandoned = word & LOOSE != 0 || roster.is_gone(word);
            if abandoned && self.replace(word, roster) {
                return Some(Taken::Seized);
            }
        }
    }

    /// Frees the lock that the caller holds. It ends with a full fence.
    #[inline]
    pub(super) fn release(&self) {
        self.word.store(FREE, Release);
        fence(SeqCst);
        self.freed.notify_unfenced();
    }

    /// Lets others seize the lock that the caller holds.
    pub(super) fn loosen(&self) -> Ticket {
        let ticket = self.tickets.fetch_add(1, Relaxed) | LOOSE;
        self.word.store(ticket, Release);
        Ticket(ticket)
    }

    /// Takes a loosened lock back, if nobody has had it since.
    pub(super) fn tighten(&self, ticket: Ticket, roster: &Roster) -> bool {
        self.replace(ticket.0, roster)
    }
}
