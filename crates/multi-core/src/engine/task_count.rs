//! The two counts on which leaving a scope depends.

use multi_runtime::atomic::AtomicUsize;
use multi_runtime::atomic::Ordering::{Acquire, Relaxed, Release};
use multi_runtime::{LocalEvent, LocalWaitQueue, Padded};
use std::sync::{Arc, OnceLock};

/// What a blocked caller is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Want {
    /// Any task to end.
    Outcome,
    /// The last task to end.
    Idle,
    /// An outcome to take from [`completed`](crate::Group::completed). Each wakes one such caller,
    /// so an engine should only pass this on to [`Roll::wait_until`](super::Roll::wait_until).
    OutcomeToTake,
}

/// Counts tasks in and out. Spawners and workers each write a cache line of their own.
///
/// Whoever sees it idle also sees everything that the tasks did.
#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct TaskCount {
    started: Padded<AtomicUsize>,
    ended: Padded<AtomicUsize>,
    pub any_ended: LocalEvent,
    pub all_ended: LocalEvent,
    /// Callers that wait for an outcome to take.
    pub takers: LocalWaitQueue,
    /// Spawners that wait for a free place. It is shared with a cancellation's callback, and is made
    /// before the first of them sleeps, so that other groups save the allocation.
    pub spawners: OnceLock<Arc<Padded<LocalWaitQueue>>>,
}

impl TaskCount {
    #[inline]
    pub fn admit(&self) -> usize {
        self.started.0.fetch_add(1, Relaxed)
    }

    #[inline]
    pub fn started(&self) -> usize {
        self.started.0.load(Relaxed)
    }

    #[inline]
    pub fn ended(&self) -> usize {
        self.ended.0.load(Acquire)
    }

    #[inline]
    pub fn left(&self) -> usize {
        // In this order: a task admits those that it spawns before it ends itself.
        let ended = self.ended();
        self.started() - ended
    }

    #[inline]
    pub fn end(&self) {
        self.ended.0.fetch_add(1, Release);
    }

    /// Wakes waiters after `end`, and says whether no task is left.
    #[inline]
    pub fn announce(&self, maybe_last: bool) -> bool {
        self.any_ended.notify();
        // The fence in `notify` serves these too, and has one of two racing enders see the other's
        // count.
        self.takers.notify_unfenced();
        if let Some(spawners) = self.spawners.get() {
            spawners.0.notify_unfenced();
        }
        let idle = maybe_last && self.left() == 0;
        if idle {
            self.all_ended.notify();
        }
        idle
    }
}
