//! The short wait before a sleep.

use std::cell::Cell;
use std::time::{Duration, Instant};

#[cfg(not(loom))]
const LOCK_SPINS: usize = 30;
const YIELDS: usize = 50;
const YIELD_TIME: Duration = Duration::from_micros(100);
/// A yield that takes this long has given another thread a whole time slice.
const SLICE: Duration = Duration::from_millis(1);
const LONGEST_BAN: Duration = Duration::from_millis(200);

/// When a thread may yield.
///
/// On busy cores each yield costs a time slice, while a sleeper is served as soon as it is woken. Two
/// threads that take turns would run a thousand times slower. So a thread that loses most of its
/// time to yields goes straight to sleep for a while.
#[derive(Clone, Copy)]
struct Ban {
    /// The end of the last slow yield, or of the ban that it led to.
    until: Option<Instant>,
}

impl Ban {
    fn holds(self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }

    fn after_yield(self, start: Instant, lost: Duration) -> Self {
        if lost < SLICE {
            return self;
        }
        let again = self.until.is_some_and(|until| start < until + lost);
        let ban = (lost * 20).min(LONGEST_BAN) * u32::from(again);
        Self {
            until: Some(start + lost + ban),
        }
    }
}

/// How often a thread polls before it yields, after so many `misses` in a row.
///
/// A few microseconds save two switches if the other side has a core of its own, and are lost if it
/// waits for this one. So a thread that keeps missing tries that long only now and then.
fn spins(misses: u8) -> usize {
    if misses % 64 < 3 { 150 } else { 15 }
}

thread_local! {
    static MISSES: Cell<u8> = const { Cell::new(0) };
    static BAN: Cell<Ban> = const { Cell::new(Ban { until: None }) };
}

/// Polls `ready` for a few microseconds without giving up the core, and says whether it became true.
pub fn spin_briefly(mut ready: impl FnMut() -> bool) -> bool {
    if cfg!(loom) {
        return ready();
    }
    if ready() {
        return true;
    }
    let misses = MISSES.replace(0);
    for _ in 0..spins(misses) {
        std::hint::spin_loop();
        if ready() {
            return true;
        }
    }
    MISSES.set(misses.wrapping_add(1));
    false
}

/// Polls `ready` for some tens of microseconds, and says whether it became true.
pub fn spin_until(mut ready: impl FnMut() -> bool) -> bool {
    spin_briefly(&mut ready) || (!cfg!(loom) && yield_until(ready))
}

/// As [`spin_until`], for a lock. It yields sooner: two threads that keep a lock busy between them
/// get less done than one, and keep a third from their cores.
#[cfg(not(loom))]
pub(crate) fn spin_for_lock(mut ready: impl FnMut() -> bool) -> bool {
    let poll = |_| {
        std::hint::spin_loop();
        ready()
    };
    (0..LOCK_SPINS).any(poll) || yield_until(ready)
}

/// Lets another thread get ahead: one that waits for this core, or one on another, for `spins`.
pub fn lag(spins: usize) {
    if !cfg!(loom) {
        yield_until(|| true);
        (0..spins).for_each(|_| std::hint::spin_loop());
    }
}

fn yield_until(mut ready: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    if BAN.get().holds(start) {
        return false;
    }
    for _ in 0..YIELDS {
        std::thread::yield_now();
        let spent = start.elapsed();
        if spent > YIELD_TIME {
            BAN.set(BAN.get().after_yield(start, spent));
            return ready();
        }
        if ready() {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 milliseconds go to yields that take `cost`, with `gap` between them.
    fn lost_to_yields(cost: u64, gap: u64) -> u64 {
        let origin = Instant::now();
        let (mut ban, mut now, mut lost) = (Ban { until: None }, 0, 0);
        while now < 10_000 {
            let start = origin + Duration::from_millis(now);
            if !ban.holds(start) {
                ban = ban.after_yield(start, Duration::from_millis(cost));
                (now, lost) = (now + cost, lost + cost);
            }
            now += gap;
        }
        lost
    }

    #[test]
    fn on_busy_cores_little_time_goes_to_yields() {
        assert!((400..600).contains(&lost_to_yields(4, 1)));
    }

    #[test]
    fn a_rare_slow_yield_bans_none() {
        assert_eq!(lost_to_yields(4, 46), 200 * 4);
    }
}
