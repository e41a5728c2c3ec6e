//! Waiting that outlasts a lost wake-up.

use std::time::{Duration, Instant};

use multi_core::Context;
use multi_runtime::WaitQueue;

/// How long a call may wait.
#[derive(Clone, Copy, Debug)]
pub(super) enum Wait<'a> {
    Never,
    Until(Instant),
    UntilCancelled(&'a Context),
    Forever,
}

impl Wait<'_> {
    #[inline]
    pub(super) fn is_over(self) -> bool {
        match self {
            Self::Never => true,
            Self::Until(deadline) => Instant::now() >= deadline,
            Self::UntilCancelled(context) => context.is_cancelled(),
            Self::Forever => false,
        }
    }
}

/// Sleeps that end by themselves, since whoever owes the wake-up may have been killed. Each is twice
/// as long as the last, so a busy channel recovers quickly and an idle one costs next to nothing.
pub(super) struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub(super) fn between(first: Duration, longest: Duration) -> Self {
        Self {
            next: first,
            longest,
        }
    }

    /// Sleeps until `ready`, until `wait` is over, or for the next interval.
    /// Says whether it was cut short.
    pub(super) fn sleep(
        &mut self,
        queue: &WaitQueue,
        wait: Wait<'_>,
        ready: impl Fn() -> bool,
    ) -> bool {
        let mut end = Instant::now() + self.next;
        if let Wait::Until(deadline) = wait {
            end = end.min(deadline);
        }
        self.next = self.longest.min(self.next * 2);
        // A model must not depend on the clock, and should show a lost wake-up as a deadlock.
        let end = (!cfg!(loom)).then_some(end);
        queue.sleep_until(end, || ready() || wait.is_over())
    }
}
