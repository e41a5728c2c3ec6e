//! When a schedule's ticks fall.

use std::time::Duration;

/// What a [`Schedule`](crate::Schedule) does with a tick that comes while its job still runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Overrun {
    /// Drops the tick. The job runs again at the first tick after it has ended.
    #[default]
    Skip,
    /// Runs the job again as soon as it has ended: once, however many ticks it missed.
    Delay,
    /// Starts another run beside it. Each run has a thread, and their number has no limit.
    Overlap,
}

/// Ticks at whole multiples of a period.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticks {
    pub period: Duration,
    pub immediately: bool,
    pub overrun: Overrun,
}

impl Ticks {
    /// Calls `tick` at each tick, until `sleep` returns false. `now` counts from the start, and the
    /// period is not zero.
    pub fn follow(
        self,
        now: impl Fn() -> Duration,
        sleep: impl Fn(Duration) -> bool,
        mut tick: impl FnMut(),
    ) {
        let mut due = match self.immediately {
            true => Duration::ZERO,
            false => self.period,
        };
        while sleep(due.saturating_sub(now())) {
            let began = now();
            tick();
            due = self.first_after(match self.overrun {
                Overrun::Delay => began,
                Overrun::Skip | Overrun::Overlap => now(),
            });
        }
    }

    fn first_after(self, time: Duration) -> Duration {
        // It is at most `time`, and 64 bits of nanoseconds last for five centuries.
        let past_tick = (time.as_nanos() % self.period.as_nanos()) as u64;
        (time - Duration::from_nanos(past_tick)).saturating_add(self.period)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    /// When runs begin under a period of 100, if each `(oversleep, length)` describes one.
    fn starts(overrun: Overrun, immediately: bool, runs: &[(u64, u64)]) -> Vec<u128> {
        let ms = Duration::from_millis;
        let (clock, at) = (Cell::new(Duration::ZERO), Cell::new(0));
        let pass = |time| clock.set(clock.get() + time);
        let sleep = |time| runs.get(at.get()).map(|run| pass(time + ms(run.0)));
        let mut starts = Vec::new();
        let ticks = Ticks {
            period: ms(100),
            immediately,
            overrun,
        };
        let tick = || {
            starts.push(clock.get().as_millis());
            pass(ms(runs[at.replace(at.get() + 1)].1));
        };
        ticks.follow(|| clock.get(), |time| sleep(time).is_some(), tick);
        starts
    }

    const ALL: [Overrun; 3] = [Overrun::Skip, Overrun::Delay, Overrun::Overlap];

    #[test]
    fn the_first_tick_comes_after_one_period_or_immediately() {
        assert_eq!(starts(Overrun::Skip, false, &[(0, 0); 2]), [100, 200]);
        assert_eq!(starts(Overrun::Skip, true, &[(0, 0); 2]), [0, 100]);
    }

    #[test]
    fn late_wake_ups_and_slow_runs_do_not_add_up() {
        for overrun in ALL {
            assert_eq!(starts(overrun, false, &[(7, 60); 1000])[999], 100_007);
        }
    }

    #[test]
    fn a_pause_is_followed_by_one_run() {
        let runs = [(0, 1), (1030, 1), (0, 1), (0, 1)];
        for overrun in ALL {
            assert_eq!(starts(overrun, false, &runs), [100, 1230, 1300, 1400]);
        }
    }

    #[test]
    fn skip_drops_missed_ticks_and_delay_makes_up_for_one() {
        let runs = [(0, 350), (0, 1), (0, 1)];
        assert_eq!(starts(Overrun::Skip, false, &runs), [100, 500, 600]);
        assert_eq!(starts(Overrun::Delay, false, &runs), [100, 450, 500]);
    }
}
