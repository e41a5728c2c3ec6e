//! Running a job at a fixed rate.

use crate::task::{is_failure, new_judge, run_task, thread_refused};
use crate::ticks::{Overrun, Ticks};
use multi_core::backend::Label;
use multi_core::catch;
use multi_runtime::contain;
use multi_thread::prelude::*;
use std::fmt;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Runs a job at a fixed rate until a context ends.
///
/// Ticks fall at whole multiples of the period from the call of [`run`](Self::run), on the
/// monotonic clock, so they do not drift. After a pause of the process there is one run, not one
/// for each tick that was missed.
///
/// That clock stands still while the machine sleeps, so a daily job on a laptop comes late. To
/// follow the wall clock, tick each minute and compare `SystemTime` in [`when`](Self::when).
///
/// ```
/// use multi_run::{Context, Overrun, Schedule};
/// use std::time::Duration;
///
/// let ctx = Context::new().with_timeout(Duration::from_millis(50));
/// Schedule::every(Duration::from_millis(10))
///     .immediately()
///     .overrun(Overrun::Delay)
///     .on_error(|error| eprintln!("no flush this time: {error}"))
///     .run(&ctx, |_| Ok(std::io::Write::flush(&mut std::io::stdout())?))?;
/// # anyhow::Ok(())
/// ```
#[derive(Clone)]
#[must_use = "a `Schedule` does nothing until `run` is called"]
pub struct Schedule<'a> {
    ticks: Ticks,
    when: Arc<dyn Fn() -> bool + Send + Sync + 'a>,
    on_error: Arc<dyn Fn(TaskError) + Send + Sync + 'a>,
}

impl<'a> Schedule<'a> {
    /// Ticks once in each `period`, first when one has passed. [`run`](Self::run) refuses zero.
    pub fn every(period: Duration) -> Self {
        Self {
            ticks: Ticks {
                period,
                immediately: false,
                overrun: Overrun::default(),
            },
            when: Arc::new(|| true),
            on_error: Arc::new(|error| {
                let _ = writeln!(io::stderr(), "a scheduled job failed: {error}");
            }),
        }
    }

    /// Also ticks at the start.
    pub fn immediately(mut self) -> Self {
        self.ticks.immediately = true;
        self
    }

    /// Asks `condition` at each tick, and leaves the run out if it is false. If it panics, that
    /// goes to [`on_error`](Self::on_error) and counts as false.
    pub fn when(mut self, condition: impl Fn() -> bool + Send + Sync + 'a) -> Self {
        self.when = Arc::new(condition);
        self
    }

    /// Says what becomes of a tick while the job still runs. The default is [`Overrun::Skip`].
    pub fn overrun(mut self, overrun: Overrun) -> Self {
        self.ticks.overrun = overrun;
        self
    }

    /// Hands `report` the error of each run that fails, panics or is refused a thread. Without it
    /// they are printed to standard error. Either way the schedule goes on.
    ///
    /// An error's index is the number of its run, from 0. A run that only gives up because the
    /// context has ended is not reported.
    pub fn on_error(mut self, report: impl Fn(TaskError) + Send + Sync + 'a) -> Self {
        self.on_error = Arc::new(report);
        self
    }

    /// Runs `job` at each tick, and blocks until `context` has ended and no run is left.
    ///
    /// The job runs on the calling thread, except under [`Overrun::Overlap`]. It gets a child of
    /// `context`, so cancelling that does not end the schedule.
    ///
    /// # Errors
    ///
    /// The period is zero. The end of the context is not an error.
    pub fn run(
        &self,
        context: &Context,
        job: impl Fn(&Context) -> anyhow::Result<()> + Sync,
    ) -> anyhow::Result<()> {
        anyhow::ensure!(
            !self.ticks.period.is_zero(),
            "a schedule's period is zero; give `Schedule::every` a longer one"
        );
        let judge = new_judge(Some(context));
        let run = |index| {
            if let Some(error) = run_task(&judge, &Label::unnamed(index), &job).filter(is_failure) {
                self.report(error);
            }
        };
        match self.ticks.overrun {
            Overrun::Skip | Overrun::Delay => self.at_each_tick(context, run),
            Overrun::Overlap => self.overlapping(context, &run)?,
        }
        Ok(())
    }

    fn at_each_tick(&self, context: &Context, mut run: impl FnMut(usize)) {
        let (start, mut runs) = (Instant::now(), 0);
        let tick = || match catch(&*self.when) {
            Ok(true) => {
                run(runs);
                runs = runs.wrapping_add(1);
            }
            Ok(false) => {}
            Err(panic) => self.report(panic),
        };
        let sleep = |time| context.sleep(time).is_ok();
        self.ticks.follow(|| start.elapsed(), sleep, tick);
    }

    fn overlapping(&self, context: &Context, run: &(impl Fn(usize) + Sync)) -> Result<(), Errors> {
        /// Counts a task when it has run or has been refused. `completed` blocks, and this tells
        /// how many outcomes it can give without missing a tick.
        struct CountOnDrop<'a>(&'a AtomicUsize);
        impl Drop for CountOnDrop<'_> {
            fn drop(&mut self) {
                self.0.fetch_add(1, Relaxed);
            }
        }

        let finished = AtomicUsize::new(0);
        Threads::new().scope(|g| {
            let take = |outcomes| {
                // A run reports its own failure, so only refusals are left.
                let outcomes = g.completed().take(outcomes);
                for error in outcomes.filter_map(|outcome| outcome.result.err()) {
                    self.report(thread_refused(Label::unnamed(error.index()), &error));
                }
            };
            self.at_each_tick(context, |index| {
                let count = CountOnDrop(&finished);
                g.spawn(move |_| {
                    let _count = count;
                    run(index);
                    Ok(())
                });
                take(finished.swap(0, Relaxed));
            });
            take(usize::MAX);
        })?;
        Ok(())
    }

    fn report(&self, error: TaskError) {
        contain(|| (self.on_error)(error));
    }
}

impl fmt::Debug for Schedule<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Schedule")
            .field("period", &self.ticks.period)
            .field("immediately", &self.ticks.immediately)
            .field("overrun", &self.ticks.overrun)
            .finish_non_exhaustive()
    }
}
