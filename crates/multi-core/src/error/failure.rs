//! How a task went wrong, before it is known which task it was.

use super::cause::{Cancelled, Cause};
use super::chain::{self, Link};
use super::task_error::ErrorKind;
use super::user_error::UserError;
use std::{fmt, io};

/// A [`TaskError`](crate::TaskError) without its index and name.
#[derive(Debug)]
pub struct Failure {
    kind: ErrorKind,
    gave_up: bool,
    detail: Detail,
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
        Self {
            kind,
            gave_up: false,
            detail: Detail::Error(UserError::new(error)),
        }
    }

    /// A failure with a message and no cause.
    pub fn text(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            gave_up: false,
            detail: Detail::Text(message.into()),
        }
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
        let detail = Detail::Cancelled(Cancelled(cause));
        Self {
            kind: ErrorKind::Cancelled,
            gave_up: true,
            detail,
        }
    }

    /// Marks this as a result of the group's cancellation, not a failure in its own right.
    #[must_use]
    pub fn given_up(self) -> Self {
        Self {
            gave_up: true,
            ..self
        }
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
        Self { kind, ..self }
    }

    /// What happened.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the task only stopped because its group had been cancelled.
    pub fn gave_up(&self) -> bool {
        self.gave_up
    }

    /// The error that describes it, if one does.
    pub fn as_anyhow(&self) -> Option<&anyhow::Error> {
        match &self.detail {
            Detail::Error(error) => Some(error),
            _ => None,
        }
    }

    /// The first link of its chain of causes.
    pub fn source(&self) -> Option<Link<'_>> {
        match &self.detail {
            Detail::Error(error) => Some(error.as_ref()),
            Detail::Text(_) => None,
            Detail::Cancelled(cancelled) => Some(cancelled),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.detail {
            Detail::Error(error) => chain::write(f, error),
            Detail::Text(text) => f.write_str(text),
            Detail::Cancelled(cancelled) => cancelled.fmt(f),
        }
    }
}
