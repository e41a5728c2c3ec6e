//! The two counts on which leaving a scope depends.

use multi_runtime::atomic::AtomicUsize;
use multi_runtime::atomic::Ordering::{Acquire, Relaxed, Release};
use multi_runtime::{LocalEvent, Padded};

/// What a blocked caller is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Want {
    /// Any task to end.
    Outcome,
    /// The last task to end.
    Idle,
}

/// Counts tasks in and out. Spawners and workers each write a cache line of their own.
///
/// Whoever sees it idle also sees everything that the tasks did.
#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct TaskCount {
    started: Padded<AtomicUsize>,
    ended: Padded<AtomicUsize>,
    any_ended: LocalEvent,
    all_ended: LocalEvent,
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
        // The fence in `notify` has one of two racing enders see the other's count.
        let idle = maybe_last && self.left() == 0;
        if idle {
            self.all_ended.notify();
        }
        idle
    }

    pub fn event(&self, want: Want) -> &LocalEvent {
        match want {
            Want::Outcome => &self.any_ended,
            Want::Idle => &self.all_ended,
        }
    }
}
