//! Core's rules for how a task ended, applied to functions that are not plain tasks of a group.

use multi_core::backend::{Config, Failure, Judge, Label, attempt, failure_of, task_error};
use multi_core::{Context, ErrorKind, TaskError};
use std::io;

/// A judge that never cancels by itself, with a context that is a child of `parent`.
pub(crate) fn new_judge(parent: Option<&Context>) -> Judge {
    let mut config = Config::default();
    config.parent = parent.cloned();
    Judge::new(&config)
}

/// Runs `function` here as a task of `judge`, and returns its error. Unlike a group's task it is
/// never skipped: whoever stops it may be waiting for it to answer.
pub(crate) fn run_task(
    judge: &Judge,
    label: &Label,
    function: impl FnOnce(&Context) -> anyhow::Result<()>,
) -> Option<TaskError> {
    let setback = match attempt(|| function(&judge.context().child())) {
        Ok(Ok(())) => return None,
        Ok(Err(error)) => judge.returned(label, error, false),
        Err(panic) => judge.failed(label, panic),
    };
    Some(judge.explain(label, setback))
}

/// Whether `error` does more than pass on the cancellation of its judge.
pub(crate) fn is_failure(error: &TaskError) -> bool {
    !failure_of(error).gave_up()
}

/// Restates a group's `NotStarted` error, whose advice is about an option that our users lack.
pub(crate) fn thread_refused(label: Label, error: &TaskError) -> TaskError {
    const ADVICE: &str = "the OS refused a thread; raise the limit on threads or memory";
    let failure = match error.downcast_ref::<io::Error>() {
        Some(reason) => Failure::refused(ADVICE, reason),
        None => Failure::text(ErrorKind::NotStarted, ADVICE),
    };
    task_error(label, failure)
}
