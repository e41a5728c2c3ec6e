//! Running tasks on the calling thread.

use super::{Judge, Report};
use crate::Context;
use crate::context::is_shared;
use crate::error::{Failure, Label, attempt};
use multi_runtime::contain;
use std::borrow::Borrow;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Acquire;

/// Runs one task after another for a group, each with a context of its own.
#[derive(Debug)]
pub struct Runner<'a> {
    judge: &'a Judge,
    /// That of the group's context.
    word: (&'a AtomicU32, u32),
    /// Serves the next task too, unless a task cancels it or keeps a hold on it.
    spare: Option<Context>,
    /// Whether a value needs no more than to be returned.
    is_plain: bool,
}

/// What a call of a task gives.
type Ending<T> = Result<anyhow::Result<T>, Failure>;

impl<'a> Runner<'a> {
    /// A runner for the group of `judge`.
    pub fn new(judge: &'a Judge) -> Self {
        let is_plain = judge.task_timeout().is_none() && !judge.heeds_successes();
        Self {
            judge,
            word: judge.context().word(),
            spare: None,
            is_plain,
        }
    }

    /// Runs `task`, or skips it if the group is cancelled, and reports it to the judge. When this
    /// returns the task is gone. It never unwinds.
    #[inline(always)]
    pub fn run<T>(
        &mut self,
        label: &Label,
        task: impl FnOnce(&Context) -> anyhow::Result<T>,
    ) -> Report<T> {
        self.run_lazily(|| label, task, |report| report)
    }

    /// As [`run`](Self::run), but a plain value needs no `label`, and reaches `then` in registers.
    #[inline(always)]
    pub(crate) fn run_lazily<T, L: Borrow<Label>, R>(
        &mut self,
        label: impl FnOnce() -> L,
        task: impl FnOnce(&Context) -> anyhow::Result<T>,
        then: impl FnOnce(Report<T>) -> R,
    ) -> R {
        if self.word.0.load(Acquire) != self.word.1 {
            return then(Err(self.judge.skipped(label().borrow(), task)));
        }
        let (is_plain, context) = (self.is_plain, self.context());
        let ending = match attempt(|| task(context)) {
            Ok(Ok(value)) if is_plain && is_reusable(context) => return then(Ok(value)),
            Ok(Ok(value)) => Ok(Ok(value)),
            Ok(Err(error)) => Ok(Err(error)),
            Err(panic) => Err(panic),
        };
        then(self.conclude(label().borrow(), ending))
    }

    #[inline]
    fn context(&mut self) -> &Context {
        let (judge, group) = (self.judge, self.judge.context());
        self.spare
            .get_or_insert_with(|| match judge.task_timeout() {
                Some(timeout) => group.with_timeout(timeout),
                None => group.child(),
            })
    }

    #[inline(never)]
    fn conclude<T>(&mut self, label: &Label, ending: Ending<T>) -> Report<T> {
        let (judge, context) = (self.judge, self.context());
        let report = match ending {
            Ok(Ok(value)) => {
                judge.succeeded();
                Ok(value)
            }
            Ok(Err(error)) => {
                let own_deadline = context.deadline() != judge.context().deadline();
                let late =
                    own_deadline && context.latest_cause().is_some_and(|it| it.is_deadline());
                Err(judge.returned(label, error, late))
            }
            Err(panic) => Err(judge.failed(label, panic)),
        };
        if judge.task_timeout().is_some() || !is_reusable(context) {
            // Its cause may be a user's value.
            contain(|| self.spare = None);
        }
        report
    }
}

#[inline]
fn is_reusable(context: &Context) -> bool {
    !context.is_cancelled() && !is_shared(context)
}
