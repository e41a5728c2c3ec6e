//! How a task went wrong, before it is known which task it was.

use super::cause::{Cancelled, Cause};
use super::chain::{self, Link};
use super::evidence::Evidence;
use super::task_error::{ErrorKind, Label};
use super::user_error::UserError;
use std::backtrace::BacktraceStatus;
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

/// A [`TaskError`](crate::TaskError) without its index and name.
///
/// It is one pointer, so that a result which may hold one stays in registers. The `TaskError` takes
/// over its allocation, and only that shares it.
#[derive(Debug)]
pub struct Failure(Arc<Inner>);

/// A group keeps one for each task that fails, so what is rare is boxed.
#[derive(Debug)]
struct Inner {
    label: Label,
    /// Its place among the failures of its group.
    order: u64,
    kind: ErrorKind,
    gave_up: bool,
    /// Whether the task made its error in this process, so that anyhow's backtrace says where.
    is_own_error: bool,
    detail: Detail,
    evidence: OnceLock<Box<Evidence>>,
}

/// Making an `anyhow::Error` can capture a backtrace, which is too slow for a million skipped tasks.
#[derive(Debug)]
enum Detail {
    Error(UserError),
    Text(Box<str>),
    Cancelled(Cancelled),
}

impl Failure {
    /// A failure that `error` describes.
    pub fn new(kind: ErrorKind, error: anyhow::Error) -> Self {
        Self::of(kind, Detail::Error(UserError::new(error)))
    }

    /// A failure with a message and no cause.
    pub fn text(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::of(kind, Detail::Text(message.into().into()))
    }

    fn of(kind: ErrorKind, detail: Detail) -> Self {
        Self(Arc::new(Inner {
            label: Label::NONE,
            order: u64::MAX,
            kind,
            gave_up: false,
            is_own_error: kind == ErrorKind::Failed && matches!(detail, Detail::Error(_)),
            detail,
            evidence: OnceLock::new(),
        }))
    }

    fn with(mut self, change: impl FnOnce(&mut Inner)) -> Self {
        change(Arc::get_mut(&mut self.0).expect("only a `TaskError` shares it"));
        self
    }

    pub(super) fn placed(self, label: Label, order: u64) -> Self {
        self.with(|it| (it.label, it.order) = (label, order))
    }

    /// Its task, once it is part of a `TaskError`. Until then that is [`Label::NONE`].
    pub fn label(&self) -> &Label {
        &self.0.label
    }

    pub(super) fn order(&self) -> u64 {
        self.0.order
    }

    pub(super) fn share(&self) -> Self {
        Self(Arc::clone(&self.0))
    }

    /// A task that could not start: `what` went wrong because of `error`.
    pub fn refused(what: impl Into<String>, error: &io::Error) -> Self {
        let copy = || io::Error::new(error.kind(), error.to_string());
        let error = error
            .raw_os_error()
            .map_or_else(copy, io::Error::from_raw_os_error);
        Self::new(
            ErrorKind::NotStarted,
            anyhow::Error::new(error).context(what.into()),
        )
    }

    /// A task that never ran because its group had been cancelled.
    pub(crate) fn skipped(cause: Cause) -> Self {
        Self::of(ErrorKind::Cancelled, Detail::Cancelled(Cancelled(cause))).given_up()
    }

    /// Marks this as a result of the group's cancellation, not a failure in its own right.
    #[must_use]
    pub fn given_up(self) -> Self {
        self.with(|it| it.gave_up = true)
    }

    /// As [`given_up`](Self::given_up), with the kind that `cause` calls for.
    pub(crate) fn given_up_for(self, cause: &Cause) -> Self {
        self.of_kind(if cause.is_deadline() {
            ErrorKind::TimedOut
        } else {
            ErrorKind::Cancelled
        })
        .given_up()
    }

    pub(crate) fn of_kind(self, kind: ErrorKind) -> Self {
        self.with(|it| it.kind = kind)
    }

    /// Marks this as a failure in another process, which has left `evidence`. Its error was built
    /// again here, so anyhow's backtrace no longer counts.
    #[must_use]
    pub fn with_evidence(self, mut evidence: Evidence) -> Self {
        if matches!(self.0.detail, Detail::Text(_)) && self.kind() != ErrorKind::Panicked {
            evidence.make_crash_site();
        }
        let evidence = match evidence.is_empty() {
            true => OnceLock::new(),
            false => OnceLock::from(Box::new(evidence)),
        };
        self.with(|it| (it.is_own_error, it.evidence) = (false, evidence))
    }

    /// What was given to [`with_evidence`](Self::with_evidence), unless that was nothing.
    pub fn evidence(&self) -> Option<&Evidence> {
        Some(&**self.0.evidence.get()?).filter(|it| !it.is_empty())
    }

    pub(super) fn backtrace(&self) -> Option<&str> {
        if self.0.is_own_error {
            let backtrace = self.as_anyhow()?.backtrace();
            let print = || Some(backtrace.to_string());
            let evidence = (backtrace.status() == BacktraceStatus::Captured)
                .then(|| self.0.evidence.get_or_init(Box::default))?;
            return evidence.printed.get_or_init(print).as_deref();
        }
        let evidence = self.evidence()?;
        let (raw, printers) = evidence.backtrace.as_ref()?;
        let print = printers.backtrace;
        evidence.printed.get_or_init(|| print(raw)).as_deref()
    }

    /// What happened.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether the task only stopped because its group had been cancelled.
    pub fn gave_up(&self) -> bool {
        self.0.gave_up
    }

    /// The error that describes it, if one does.
    pub fn as_anyhow(&self) -> Option<&anyhow::Error> {
        match &self.0.detail {
            Detail::Error(error) => Some(error),
            _ => None,
        }
    }

    /// Its message, if it was made by [`text`](Self::text).
    pub fn as_text(&self) -> Option<&str> {
        match &self.0.detail {
            Detail::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The first link of its chain of causes. For a crash or a kill, that is where the task was.
    pub fn source(&self) -> Option<Link<'_>> {
        match &self.0.detail {
            Detail::Error(error) => Some(error.as_ref()),
            Detail::Text(_) => Some(self.evidence()?.crash_site.as_ref()?),
            Detail::Cancelled(cancelled) => Some(cancelled),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.detail {
            Detail::Error(error) => chain::write(f, error),
            Detail::Text(text) => f.write_str(text),
            Detail::Cancelled(cancelled) => cancelled.fmt(f),
        }
    }
}
