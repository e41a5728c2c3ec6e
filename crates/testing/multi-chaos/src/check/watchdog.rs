//! No hang.

use std::time::{Duration, Instant};

/// A task starts or a message passes many times a second.
pub const HANG: Duration = Duration::from_secs(30);

pub struct Watchdog {
    progress: u64,
    since: Instant,
}

impl Watchdog {
    pub fn new(now: Instant) -> Self {
        Self {
            progress: 0,
            since: now,
        }
    }

    /// The violation, if `progress` has stood still for too long.
    pub fn look(&mut self, progress: u64, now: Instant) -> Option<String> {
        if progress != self.progress {
            (self.progress, self.since) = (progress, now);
        }
        (now - self.since >= HANG).then(|| format!("it has hung for {HANG:?}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_standstill_is_a_hang() {
        let start = Instant::now();
        let mut watchdog = Watchdog::new(start);
        assert_eq!(watchdog.look(0, start + HANG / 2), None);
        assert_eq!(watchdog.look(1, start + HANG), None);
        assert!(watchdog.look(1, start + HANG * 2).is_some());
    }
}
