//! Waiting that outlasts a lost wake-up.

use std::time::{Duration, Instant};

use multi_core::Context;
use multi_runtime::Event;

/// How long a call may wait.
#[derive(Clone, Copy, Debug)]
pub(super) enum Patience<'a> {
    None,
    Until(Instant),
    While(&'a Context),
    Endless,
}

impl Patience<'_> {
    #[inline]
    pub(super) fn is_spent(self) -> bool {
        match self {
            Self::None => true,
            Self::Until(deadline) => Instant::now() >= deadline,
            Self::While(context) => context.is_cancelled(),
            Self::Endless => false,
        }
    }
}

/// Sleeps that end by themselves, since whoever owes the wake-up may have been killed. Each is twice
/// as long as the last, so a busy channel recovers quickly and an idle one costs next to nothing.
pub(super) struct Naps {
    next: Duration,
    longest: Duration,
}

impl Naps {
    pub(super) fn between(first: Duration, longest: Duration) -> Self {
        Self {
            next: first,
            longest,
        }
    }

    /// Sleeps until `ready`, until `patience` is spent, or for one nap. Says whether it was cut short.
    pub(super) fn take(
        &mut self,
        event: &Event,
        patience: Patience<'_>,
        ready: impl Fn() -> bool,
    ) -> bool {
        let mut end = Instant::now() + self.next;
        if let Patience::Until(deadline) = patience {
            end = end.min(deadline);
        }
        self.next = self.longest.min(self.next * 2);
        // A model must not depend on the clock, and should show a lost wake-up as a deadlock.
        let end = (!cfg!(loom)).then_some(end);
        event.sleep_until(end, || ready() || patience.is_spent())
    }
}

/// As [`Event::notify`], but it also reaches sleepers whose mark a killed notifier has cleared.
pub(super) fn rouse(event: &Event) {
    // This marks the event as slept on, and returns at once.
    event.sleep_until(None, || true);
    event.notify();
}
