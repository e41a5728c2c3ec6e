//! Why a context ended.

use super::chain::{self, Link};
use super::task_error::TaskError;
use super::user_error::UserError;
use std::error::Error;
use std::fmt;
use std::sync::Arc;

/// Why a [`Context`](crate::Context) was cancelled. A clone is cheap.
///
/// It prints as the error that was given to `cancel_with`, or that stopped the group.
#[derive(Clone, Debug)]
pub struct Cause(Reason);

#[derive(Clone, Debug)]
enum Reason {
    Note(&'static str),
    Deadline,
    Task(TaskError),
    Error(Arc<UserError>),
}

impl Cause {
    pub(crate) fn requested() -> Self {
        Self::note("cancelled")
    }

    pub(crate) fn note(text: &'static str) -> Self {
        Self(Reason::Note(text))
    }

    pub(crate) fn deadline() -> Self {
        Self(Reason::Deadline)
    }

    pub(crate) fn task(error: TaskError) -> Self {
        Self(Reason::Task(error))
    }

    /// Passing a cause on keeps it as it is, so a deadline stays a deadline.
    pub(crate) fn error(error: anyhow::Error) -> Self {
        let error = UserError::new(error);
        let outermost: Link<'_> = error.as_ref();
        if let Some(cause) = outermost.downcast_ref::<Self>() {
            return cause.clone();
        }
        match outermost.downcast_ref::<Cancelled>() {
            Some(cancelled) => cancelled.0.clone(),
            None => Self(Reason::Error(Arc::new(error))),
        }
    }

    /// Whether the context ended because its deadline, or an ancestor's, passed.
    pub fn is_deadline(&self) -> bool {
        matches!(self.0, Reason::Deadline)
    }

    /// The first error of type `E` in this cause's chain.
    pub fn downcast_ref<E: Error + Send + Sync + 'static>(&self) -> Option<&E> {
        chain::find(self, &|_| true)
    }

    pub(crate) fn as_anyhow(&self) -> Option<&anyhow::Error> {
        match &self.0 {
            Reason::Error(error) => Some(error),
            _ => None,
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Reason::Note(text) => f.write_str(text),
            Reason::Deadline => f.write_str("timed out"),
            Reason::Task(error) => error.fmt(f),
            Reason::Error(error) => chain::write(f, error),
        }
    }
}

impl Error for Cause {
    fn source(&self) -> Option<Link<'_>> {
        match &self.0 {
            Reason::Note(_) | Reason::Deadline => None,
            Reason::Task(error) => Some(error),
            Reason::Error(error) => Some(anyhow::Error::as_ref(error)),
        }
    }
}

/// The error of work that stopped because its [`Context`](crate::Context) was cancelled.
///
/// A task that returns it after its group was cancelled has *given up*: it is counted apart from
/// the failures. That holds anywhere in the error's chain, so adding context to it is fine, and so
/// is wrapping it in an `io::Error`.
///
/// anyhow hides an error's type when it converts to a box. So give `io::Error::other` this error itself, and
/// not an `anyhow::Error` that holds it.
#[derive(Clone, Debug)]
pub struct Cancelled(pub(crate) Cause);

impl Cancelled {
    /// Why the context was cancelled.
    pub fn reason(&self) -> &Cause {
        &self.0
    }
}

impl fmt::Display for Cancelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.0 {
            Reason::Note("cancelled") | Reason::Deadline => self.0.fmt(f),
            _ => write!(f, "cancelled: {}", self.0),
        }
    }
}

impl Error for Cancelled {
    fn source(&self) -> Option<Link<'_>> {
        self.0.source()
    }
}

/// Rebuilds a cause from the text that it printed as in another process.
pub fn cause_from_text(text: &str, is_deadline: bool) -> Cause {
    match text {
        _ if is_deadline => Cause::deadline(),
        "cancelled" => Cause::requested(),
        _ => Cause::error(anyhow::Error::msg(text.to_owned())),
    }
}

/// The error of work that stopped for `cause`.
pub fn cancelled_by(cause: Cause) -> Cancelled {
    Cancelled(cause)
}
