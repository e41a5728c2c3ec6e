//! What the end of a task means for its group.

use crate::config::Config;
use crate::context::Context;
use crate::error::{Cancelled, Cause, ErrorKind, Failure, Label, TaskError};
use crate::error::{attempt, is_cancellation, task_error};
use crate::rules::{End, Rules, Until, Verdict};
use multi_runtime::Lock;
use std::error::Error;
use std::time::Duration;

/// How a task ended, once the stopping rules have counted it.
pub type Report<T> = Result<T, Setback>;

/// Why a task has no value.
#[derive(Debug)]
#[non_exhaustive]
pub enum Setback {
    /// It never ran. Its error is made only if someone asks for it.
    Skipped,
    /// It failed or gave up.
    Error(TaskError),
}

/// A group's context, and the stopping rules that cancel it.
///
/// Each task is reported to it once, as soon as it ends. A report may cancel the group, which runs
/// users' callbacks, so hold no lock.
#[derive(Debug)]
pub struct Judge {
    context: Context,
    until: Until,
    task_timeout: Option<Duration>,
    /// With the number of failures so far.
    rules: Lock<(Rules, u64)>,
}

impl Judge {
    /// The judge of a new group. Its `timeout` starts now.
    pub fn new(config: &Config) -> Self {
        let context = match (&config.parent, config.timeout) {
            (None, None) => Context::new(),
            (None, Some(timeout)) => Context::new().with_timeout(timeout),
            (Some(parent), None) => parent.child(),
            (Some(parent), Some(timeout)) => parent.with_timeout(timeout),
        };
        let rules = Rules::new(config.until);
        if rules.has_stopped() {
            context.cancel_for(&enough());
        }
        Self {
            context,
            until: config.until,
            task_timeout: config.task_timeout,
            rules: Lock::new((rules, 0)),
        }
    }

    /// The group's context.
    #[inline]
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// How long each task may run.
    #[inline]
    pub fn task_timeout(&self) -> Option<Duration> {
        self.task_timeout
    }

    /// Whether a success can stop the group.
    #[inline]
    pub fn heeds_successes(&self) -> bool {
        self.until.needed().is_some()
    }

    /// Whether an error can stop the group.
    pub fn heeds_errors(&self) -> bool {
        self.until.allowed_errors().is_some()
    }

    /// Reports a task that returned a value.
    #[inline]
    pub fn succeeded(&self) {
        if self.heeds_successes() && self.rules.lock().0.count(End::Success) {
            self.context.cancel_for(&enough());
        }
    }

    /// Reports a task that will not run because the group is cancelled, and drops it.
    pub fn skipped(&self, label: &Label, task: impl Sized) -> Setback {
        if !self.context.is_cancelled() {
            // A worker process has seen the deadline pass before the timer has.
            self.context.latest_cause();
        }
        if let Err(panic) = attempt(|| drop(task)) {
            return self.failed(label, panic);
        }
        if self.heeds_successes() {
            self.rules.lock().0.count(End::GaveUp);
        }
        Setback::Skipped
    }

    /// Reports a task that returned `error`. `late` says that its own deadline ended its context.
    pub fn returned(&self, label: &Label, error: anyhow::Error, late: bool) -> Setback {
        self.returned_as(label, Failure::new(ErrorKind::Failed, error), late)
    }

    /// As [`returned`](Self::returned), for an error that is in a `failure` already, with evidence.
    pub fn returned_as(&self, label: &Label, failure: Failure, late: bool) -> Setback {
        // Walking the chain calls the user's `source`.
        if attempt(|| failure.as_anyhow().is_some_and(is_cancellation)).unwrap_or(false) {
            self.stopped(label, failure, late)
        } else {
            self.failed(label, failure)
        }
    }

    /// Reports a task that stopped, or was killed, because a context had ended. That is a failure
    /// unless it was the group's context.
    pub fn stopped(&self, label: &Label, failure: Failure, late: bool) -> Setback {
        let failure = match self.context.latest_cause() {
            _ if late => failure.of_kind(ErrorKind::TimedOut),
            Some(cause) => failure.given_up_for(&cause),
            None => failure,
        };
        self.failed(label, failure)
    }

    /// Reports a task that ended in `failure`.
    #[cold]
    pub fn failed(&self, label: &Label, failure: Failure) -> Setback {
        let (stop, order) = self.count(if failure.gave_up() {
            End::GaveUp
        } else {
            End::Error
        });
        let error = TaskError::new(label.clone(), failure, order);
        if stop {
            self.context.cancel_for(&Cause::task(error.clone()));
        }
        Setback::Error(error)
    }

    fn count(&self, end: End) -> (bool, u64) {
        let (rules, failures) = &mut *self.rules.lock();
        *failures += 1;
        (rules.count(end), *failures)
    }

    /// The error of a scope's body. It cancels the group, but is no task, so the rules do not count it.
    pub(crate) fn body_failed(&self, error: anyhow::Error) -> TaskError {
        let cause = is_cancellation(&error)
            .then(|| self.context.latest_cause())
            .flatten();
        let failure = Failure::new(ErrorKind::Failed, error);
        let failure = match cause {
            Some(cause) => failure.given_up_for(&cause),
            None => failure,
        };
        let order = self.rules.lock().1;
        let error = TaskError::new(Label::NONE, failure, order);
        self.context.cancel_for(&Cause::task(error.clone()));
        error
    }

    /// The error that users see for `setback`.
    pub fn explain(&self, label: &Label, setback: Setback) -> TaskError {
        match setback {
            Setback::Error(error) => error,
            Setback::Skipped => task_error(label.clone(), Failure::skipped(self.cause())),
        }
    }

    /// The error that says why the group was cut short, blamed on the task `label`.
    pub fn cut_short(&self, label: &Label) -> TaskError {
        let cause = self.cause();
        task_error(
            label.clone(),
            Failure::skipped(cause.clone()).given_up_for(&cause),
        )
    }

    /// Whether a task that gave up with `error` says more than [`cut_short`](Self::cut_short) would:
    /// it has an earlier error under the cancellation, and the cause has no error of its own.
    pub(crate) fn adds_to_cause(&self, error: &TaskError) -> bool {
        // Walking the chain calls the user's `source`.
        let has_earlier = |chain: &anyhow::Error| {
            let cancelled = error.downcast_ref::<Cancelled>();
            cancelled.is_some_and(|it| it.source().is_none())
                && !chain.root_cause().is::<Cancelled>()
        };
        self.cause().source().is_none()
            && attempt(|| error.failure().as_anyhow().is_some_and(has_earlier)).unwrap_or(false)
    }

    fn cause(&self) -> Cause {
        self.context.cause().unwrap_or_else(Cause::requested)
    }

    pub(crate) fn verdict(&self) -> Verdict {
        self.rules.lock().0.verdict()
    }
}

fn enough() -> Cause {
    Cause::note("the group has the results that it needs")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::{Remote, remote_context};
    use std::sync::atomic::AtomicU32;
    use std::time::Instant;

    #[test]
    fn a_task_that_is_skipped_ahead_of_the_timer_has_the_deadline_as_its_cause() {
        static WORD: AtomicU32 = AtomicU32::new(0);
        let remote = Remote {
            word: &WORD,
            live: 0,
            cause: &|_| Cause::requested(),
        };
        // No timer keeps the deadline of such a context.
        let judge = Judge {
            context: remote_context(remote, Some(Instant::now()), None),
            ..Judge::new(&Config::default())
        };
        let label = Label::unnamed(0);
        judge.skipped(&label, ());
        assert_eq!(judge.cut_short(&label).kind(), ErrorKind::TimedOut);
    }
}
