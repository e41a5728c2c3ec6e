//! Core's rules for how a task ended, applied to functions that are not plain tasks of a group.

use multi_core::backend::{Config, Failure, Judge, Label, Runner, failure_of, task_error};
use multi_core::{Context, ErrorKind, TaskError};
use std::io;

/// A judge that never cancels by itself, with a context that is a child of `parent`.
pub(crate) fn judge_under(parent: Option<&Context>) -> Judge {
    let mut config = Config::default();
    config.parent = parent.cloned();
    Judge::new(&config)
}

/// Runs `function` here as a task of `judge`, and returns its error unless it only gave up.
pub(crate) fn failure_in(
    judge: &Judge,
    label: &Label,
    function: impl FnOnce(&Context) -> anyhow::Result<()>,
) -> Option<TaskError> {
    let setback = Runner::new(judge).run(label, function).err()?;
    Some(judge.explain(label, setback)).filter(|error| !failure_of(error).gave_up())
}

/// Restates a group's `NotStarted` error, whose advice is about an option that our users lack.
pub(crate) fn refusal(label: Label, error: &TaskError) -> TaskError {
    const ADVICE: &str = "the OS refused a thread; raise the limit on threads or memory";
    let failure = match error.downcast_ref::<io::Error>() {
        Some(reason) => Failure::refused(ADVICE, reason),
        None => Failure::text(ErrorKind::NotStarted, ADVICE),
    };
    task_error(label, failure)
}
