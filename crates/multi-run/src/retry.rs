//! Trying again.

use multi_core::Context;
use multi_core::backend::is_cancellation;
use multi_runtime::random;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

type Filter<'a> = Arc<dyn Fn(&anyhow::Error) -> bool + Send + Sync + 'a>;

/// Calls a function until it succeeds, with a pause after each failure.
///
/// It starts no thread, so it works inside a task on any backend. Without
/// [`attempts`](Self::attempts) it goes on until the context ends.
///
/// ```
/// use multi_run::{Context, Retry};
/// use std::time::Duration;
///
/// let retry = Retry::exponential(Duration::from_millis(1), Duration::from_secs(1))
///     .attempts(5)
///     .when(|error| error.is::<std::num::ParseIntError>());
///
/// let mut replies = ["busy", "busy", "42"].into_iter();
/// let answer: u32 = retry.run(&Context::new(), |_| Ok(replies.next().unwrap().parse()?))?;
/// assert_eq!(answer, 42);
/// # anyhow::Ok(())
/// ```
#[derive(Clone)]
#[must_use = "a `Retry` does nothing until `run` is called"]
pub struct Retry<'a> {
    first: Duration,
    max: Duration,
    jitter: bool,
    attempts: Option<usize>,
    reset_after: Option<Duration>,
    when: Option<Filter<'a>>,
}

impl<'a> Retry<'a> {
    /// Pauses for `delay` after each failure.
    pub fn fixed(delay: Duration) -> Self {
        Self {
            jitter: false,
            ..Self::exponential(delay, delay)
        }
    }

    /// Pauses for up to `first`, and doubles that after each failure, but never beyond `max`.
    ///
    /// Each pause is a random time between half of that bound and all of it, so that callers who
    /// failed together do not come back together. A `first` of zero never pauses.
    pub fn exponential(first: Duration, max: Duration) -> Self {
        Self {
            first: first.min(max),
            max,
            jitter: true,
            attempts: None,
            reset_after: None,
            when: None,
        }
    }

    /// Calls the function at most `attempts` times, the first call included.
    ///
    /// # Panics
    ///
    /// If `attempts` is 0.
    #[track_caller]
    pub fn attempts(mut self, attempts: usize) -> Self {
        assert!(
            attempts > 0,
            "attempts(0) would never call the function; give at least 1"
        );
        self.attempts = Some(attempts);
        self
    }

    /// Starts the pauses and the count of [`attempts`](Self::attempts) over after an attempt that
    /// lasted at least `time`, which then counts as the first.
    ///
    /// It suits a loop that reconnects: a connection that held for an hour is no reason to wait
    /// longer, or to give up.
    pub fn reset_after(mut self, time: Duration) -> Self {
        self.reset_after = Some(time);
        self
    }

    /// Tries again only after errors for which `worth_retrying` is true.
    pub fn when(
        mut self,
        worth_retrying: impl Fn(&anyhow::Error) -> bool + Send + Sync + 'a,
    ) -> Self {
        self.when = Some(Arc::new(worth_retrying));
        self
    }

    /// Calls `function` on this thread until it returns a value. It blocks during the pauses.
    ///
    /// If a group's timeout or a plain `cancel()` ends the retry and no task has failed, the group's `wait`
    /// returns the last real error too. A cause that is an error itself, such as a `Signal`, takes its place.
    ///
    /// # Errors
    ///
    /// - [`when`](Self::when) turned an error down: that error, unchanged.
    /// - The attempts ran out: the last error, under `gave up after 3 attempts`.
    /// - The context ended: the last real error, if there was one, under a
    ///   [`Cancelled`](crate::Cancelled). `downcast_ref` finds either, and `{:#}` prints both.
    ///
    /// # Panics
    ///
    /// If `function` does. A panic is not retried.
    pub fn run<T>(
        &self,
        context: &Context,
        mut function: impl FnMut(&Context) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        context.check()?;
        let (mut bound, mut failures) = (self.first, 0_usize);
        let mut last = None;
        loop {
            let start = Instant::now();
            let error = match function(context) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let (error, pause) = if is_cancellation(&error) && is_over(context) {
                let Some(real) = last else { return Err(error) };
                (real, Duration::MAX)
            } else {
                if self.reset_after.is_some_and(|time| start.elapsed() >= time) {
                    (bound, failures) = (self.first, 0);
                }
                failures = failures.saturating_add(1);
                if self.when.as_ref().is_some_and(|worth| !worth(&error)) {
                    return Err(error);
                }
                if Some(failures) == self.attempts {
                    let plural = if failures == 1 { "" } else { "s" };
                    return Err(error.context(format!("gave up after {failures} attempt{plural}")));
                }
                (error, self.next_pause(&mut bound))
            };
            if let Err(cancelled) = context.sleep(pause) {
                let error = error.context(format!("attempt {failures} failed"));
                return Err(error.context(cancelled));
            }
            last = Some(error);
        }
    }

    fn next_pause(&self, bound: &mut Duration) -> Duration {
        let pause = *bound;
        *bound = pause.saturating_mul(2).min(self.max);
        if !self.jitter {
            return pause;
        }
        pause - (pause / 2).mul_f64(random() as f64 / u64::MAX as f64)
    }
}

/// Whether `context` has ended or is about to: its children can reach its deadline before it does.
fn is_over(context: &Context) -> bool {
    context.is_cancelled() || context.deadline().is_some_and(|at| at <= Instant::now())
}

impl fmt::Debug for Retry<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Retry")
            .field("first", &self.first)
            .field("max", &self.max)
            .field("attempts", &self.attempts)
            .field("reset_after", &self.reset_after)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    const SECOND: Duration = Duration::from_secs(1);

    fn pauses(retry: Retry<'_>) -> impl Iterator<Item = Duration> {
        let mut bound = retry.first;
        std::iter::repeat_with(move || retry.next_pause(&mut bound))
    }

    #[test]
    fn fixed_pauses_are_all_the_same() {
        for delay in [Duration::ZERO, SECOND, Duration::MAX] {
            assert!(pauses(Retry::fixed(delay)).take(5).all(|it| it == delay));
        }
    }

    #[test]
    fn exponential_pauses_double_up_to_the_maximum() {
        for _ in 0..1000 {
            let pauses = pauses(Retry::exponential(SECOND, 10 * SECOND));
            for (pause, bound) in pauses.zip([1, 2, 4, 8, 10, 10].map(|n| n * SECOND)) {
                assert!((bound / 2..=bound).contains(&pause), "{pause:?} {bound:?}");
            }
        }
    }

    #[test]
    fn jitter_spreads_the_pauses() {
        let pauses = pauses(Retry::exponential(SECOND, SECOND)).take(1000);
        let tenths: HashSet<_> = pauses.map(|pause| pause.as_millis() / 100).collect();
        assert!((5..10).all(|tenth| tenths.contains(&tenth)), "{tenths:?}");
    }

    #[test]
    fn extreme_bounds_do_not_overflow() {
        let extremes = [Duration::ZERO, Duration::from_nanos(1), Duration::MAX];
        for first in extremes {
            for max in extremes {
                let last = pauses(Retry::exponential(first, max)).nth(200).unwrap();
                let bound = if first.is_zero() { first } else { max };
                assert!((bound / 3..=bound).contains(&last), "{first:?} {max:?}");
            }
        }
    }
}
