//! No hang.

use std::time::{Duration, Instant};

/// A round takes well under a second.
pub const HANG: Duration = Duration::from_secs(30);

pub struct Watchdog {
    rounds: u64,
    since: Instant,
}

impl Watchdog {
    pub fn new(now: Instant) -> Self {
        Self {
            rounds: 0,
            since: now,
        }
    }

    /// The violation, if the count of `rounds` has stood still for too long.
    pub fn look(&mut self, rounds: u64, now: Instant) -> Option<String> {
        if rounds != self.rounds {
            (self.rounds, self.since) = (rounds, now);
        }
        (now - self.since >= HANG).then(|| format!("it has hung for {HANG:?}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_round_that_does_not_end_is_a_hang() {
        let start = Instant::now();
        let mut watchdog = Watchdog::new(start);
        assert_eq!(watchdog.look(0, start + HANG / 2), None);
        assert_eq!(watchdog.look(1, start + HANG), None);
        assert!(watchdog.look(1, start + HANG * 2).is_some());
    }
}
