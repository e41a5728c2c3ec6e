//! How a task went wrong, before it is known which task it was.

use super::cause::{Cancelled, Cause};
use super::chain::{self, Link};
use super::evidence::Evidence;
use super::task_error::ErrorKind;
use super::user_error::UserError;
use std::backtrace::BacktraceStatus;
use std::{fmt, io};

/// A [`TaskError`](crate::TaskError) without its index and name.
///
/// It is boxed, so that a result which may hold one stays in registers.
#[derive(Debug)]
pub struct Failure(Box<Inner>);

#[derive(Debug)]
struct Inner {
    kind: ErrorKind,
    gave_up: bool,
    /// Whether the task made its error in this process, so that anyhow's backtrace says where.
    is_own_error: bool,
    detail: Detail,
    evidence: Option<Box<Evidence>>,
}

/// Making an `anyhow::Error` can capture a backtrace, which is too slow for a million skipped tasks.
#[derive(Debug)]
enum Detail {
    Error(UserError),
    Text(String),
    Cancelled(Cancelled),
}

impl Failure {
    /// A failure that `error` describes.
    pub fn new(kind: ErrorKind, error: anyhow::Error) -> Self {
        let mut failure = Self::of(kind, Detail::Error(UserError::new(error)));
        failure.0.is_own_error = kind == ErrorKind::Failed;
        failure
    }

    /// A failure with a message and no cause.
    pub fn text(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::of(kind, Detail::Text(message.into()))
    }

    fn of(kind: ErrorKind, detail: Detail) -> Self {
        Self(Box::new(Inner {
            kind,
            gave_up: false,
            is_own_error: false,
            detail,
            evidence: None,
        }))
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
    pub fn given_up(mut self) -> Self {
        self.0.gave_up = true;
        self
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

    pub(crate) fn of_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    /// Marks this as a failure in another process, which has left `evidence`. Its error was built
    /// again here, so anyhow's backtrace no longer counts.
    #[must_use]
    pub fn with_evidence(mut self, evidence: Evidence) -> Self {
        let is_any = evidence.backtrace.is_some() || evidence.output.is_some();
        (self.0.is_own_error, self.0.evidence) = (false, is_any.then(|| Box::new(evidence)));
        self
    }

    /// What was given to [`with_evidence`](Self::with_evidence), unless that was nothing.
    pub fn evidence(&self) -> Option<&Evidence> {
        self.0.evidence.as_deref()
    }

    pub(super) fn print_backtrace(&self) -> Option<String> {
        if self.0.is_own_error {
            let backtrace = self.as_anyhow()?.backtrace();
            return (backtrace.status() == BacktraceStatus::Captured)
                .then(|| backtrace.to_string());
        }
        let (raw, print) = self.evidence()?.backtrace.as_ref()?;
        print(raw)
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

    /// The first link of its chain of causes.
    pub fn source(&self) -> Option<Link<'_>> {
        match &self.0.detail {
            Detail::Error(error) => Some(error.as_ref()),
            Detail::Text(_) => None,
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
