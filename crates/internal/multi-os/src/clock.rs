//! Moments that mean the same in every process of the machine.

use crate::system;
use multi_runtime::PerProcess;
use std::time::{Duration, Instant};

/// Nanoseconds on the clock that `Instant` reads.
pub type Moment = u64;

/// Later than every deadline.
pub const NEVER: Moment = u64::MAX;
/// One millisecond, as a difference of moments.
pub const MILLISECOND: u64 = 1_000_000;

fn nanos(clock: nix::time::ClockId) -> u64 {
    let time = clock.now().expect("every system has this clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}

/// The present moment. It is async-signal-safe.
pub fn now() -> Moment {
    nanos(system::CLOCK)
}

/// A few milliseconds ago at most. It is several times cheaper than [`now`].
pub fn recently() -> Moment {
    nanos(system::COARSE_CLOCK)
}

/// A count that grows by one in a nanosecond, or faster. It is for asking whether a short time has
/// surely not passed, after each tiny task, and takes a third of the time of [`now`].
#[inline]
pub fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every such processor has the instruction, and the clock uses it too.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    now()
}

/// `time` after `moment`, or [`NEVER`] if that is out of range.
pub fn after(moment: Moment, time: Duration) -> Moment {
    moment.saturating_add(time.as_nanos().try_into().unwrap_or(NEVER))
}

/// The moment of `deadline`, as workers read it.
#[inline]
pub fn moment_of(deadline: Option<Instant>) -> Moment {
    deadline.map_or(NEVER, |deadline| {
        let Anchor(instant, moment) = Anchor::get();
        after(moment, deadline.saturating_duration_since(instant))
    })
}

/// One moment, read both ways. An `Instant` does not show its number.
#[derive(Clone, Copy, Debug)]
pub struct Anchor(Instant, Moment);

impl Default for Anchor {
    fn default() -> Self {
        // The thread can be interrupted between two readings, so take the closest pair.
        let pair = |_| {
            let (before, instant) = (now(), Instant::now());
            (now() - before, Self(instant, before))
        };
        (0..3)
            .map(pair)
            .min_by_key(|&(gap, _)| gap)
            .expect("there are three")
            .1
    }
}

impl Anchor {
    /// A child that is forked with its parent's anchor gets the very same `Instant`s back.
    pub fn get() -> Self {
        static ANCHOR: PerProcess<Anchor> = PerProcess::new();
        *ANCHOR.get()
    }

    /// `moment` as an `Instant`. [`NEVER`] is `None`.
    #[inline]
    pub fn instant(self, moment: Moment) -> Option<Instant> {
        let since = (moment != NEVER).then(|| moment.saturating_sub(self.1))?;
        self.0.checked_add(Duration::from_nanos(since))
    }
}
