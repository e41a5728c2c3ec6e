//! Running tasks on the calling thread.

use super::{Judge, Report};
use crate::Context;
use crate::context::is_shared;
use crate::error::{Failure, Label, attempt};
use multi_runtime::contain;
use std::ops::ControlFlow::{self, Break, Continue};

/// Runs one task after another for a group, each with a context of its own.
#[derive(Debug)]
pub struct Runner<'a> {
    judge: &'a Judge,
    /// Serves the next task too, unless a task cancels it or keeps a hold on it.
    spare: Option<Context>,
    /// Whether a value needs no more than to be returned.
    is_plain: bool,
}

/// An item that the judge has yet to hear of.
pub(crate) enum Unjudged<I, T> {
    Skipped(I),
    Returned(anyhow::Result<T>),
    Panicked(Failure),
}

impl<'a> Runner<'a> {
    /// A runner for the group of `judge`.
    pub fn new(judge: &'a Judge) -> Self {
        let is_plain = judge.task_timeout().is_none() && !judge.heeds_successes();
        Self {
            judge,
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
        self.run_while_plain(task, |context, task| task(context), Break)
            .or_else(|unjudged| self.report(label, unjudged))
    }

    /// Calls `f` on `item`, and gives the value to `next`, which may answer with another item. It
    /// ends at the first item that needs a [`report`](Self::report).
    #[inline(always)]
    pub(crate) fn run_while_plain<I, T, R>(
        &mut self,
        mut item: I,
        f: impl Fn(&Context, I) -> anyhow::Result<T>,
        mut next: impl FnMut(T) -> ControlFlow<R, I>,
    ) -> Result<R, Unjudged<I, T>> {
        let group = self.judge.context().latch();
        if group.is_set_here() {
            return Err(Unjudged::Skipped(item));
        }
        let (is_plain, context) = (self.is_plain, self.context());
        let own = context.latch();
        let is_reusable = || !own.is_set_here() && !is_shared(context);
        loop {
            // Each arm takes its own part out, which lets a plain value stay in registers.
            item = match attempt(|| f(context, item)) {
                Ok(Ok(value)) if is_plain && is_reusable() => match next(value) {
                    Continue(item) if group.is_set_here() => return Err(Unjudged::Skipped(item)),
                    Continue(item) => item,
                    Break(result) => return Ok(result),
                },
                Ok(Ok(value)) => return Err(Unjudged::Returned(Ok(value))),
                Ok(Err(error)) => return Err(Unjudged::Returned(Err(error))),
                Err(panic) => return Err(Unjudged::Panicked(panic)),
            }
        }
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

    /// Tells the judge of the item `label`.
    #[inline(never)]
    pub(crate) fn report<I, T>(&mut self, label: &Label, unjudged: Unjudged<I, T>) -> Report<T> {
        let judge = self.judge;
        let report = match unjudged {
            Unjudged::Skipped(item) => return Err(judge.skipped(label, item)),
            Unjudged::Returned(Ok(value)) => {
                judge.succeeded();
                Ok(value)
            }
            Unjudged::Returned(Err(error)) => {
                let context = self.context();
                let own_deadline = context.deadline() != judge.context().deadline();
                let late =
                    own_deadline && context.latest_cause().is_some_and(|it| it.is_deadline());
                Err(judge.returned(label, error, late))
            }
            Unjudged::Panicked(panic) => Err(judge.failed(label, panic)),
        };
        let context = self.context();
        if judge.task_timeout().is_some() || context.is_cancelled() || is_shared(context) {
            // Its cause may be a user's value.
            contain(|| self.spare = None);
        }
        report
    }
}
