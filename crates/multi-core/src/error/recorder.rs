//! Collecting errors outside a group.

use super::errors::{Errors, errors_from};
use super::failure::Failure;
use super::task_error::{ErrorKind, Label, TaskError, task_error};
use multi_runtime::Lock;
use std::fmt;

type Overflow = Box<dyn Fn(anyhow::Error) + Send + Sync>;

/// Collects errors from any number of threads, in the order in which they are recorded.
///
/// ```
/// let recorder = multi_core::Recorder::new();
/// std::thread::scope(|s| {
///     s.spawn(|| recorder.check("one".parse::<u8>()));
///     s.spawn(|| recorder.check("2".parse::<u8>()));
/// });
/// assert_eq!(recorder.messages(), ["invalid digit found in string"]);
/// assert!(recorder.into_result().is_err());
/// ```
#[derive(Default)]
pub struct Recorder {
    errors: Lock<Vec<TaskError>>,
    rest: Option<Overflow>,
}

impl Recorder {
    /// A recorder that keeps every error.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// A recorder that keeps the first error, and hands each later one to `rest`, on the thread
    /// that records it.
    #[must_use]
    pub fn first(rest: impl Fn(anyhow::Error) + Send + Sync + 'static) -> Self {
        Self {
            errors: Lock::default(),
            rest: Some(Box::new(rest)),
        }
    }

    /// Records `error`. Its kind is `Failed`, unless it is a [`TaskError`], which keeps its own.
    pub fn record(&self, error: impl Into<anyhow::Error>) {
        let error: anyhow::Error = error.into();
        let kind = error
            .downcast_ref()
            .map_or(ErrorKind::Failed, TaskError::kind);
        let mut errors = self.errors.lock();
        match &self.rest {
            Some(rest) if !errors.is_empty() => {
                drop(errors);
                rest(error);
            }
            _ => errors.push(task_error(Label::NONE, Failure::new(kind, error))),
        }
    }

    /// Records the error of `result`, or returns its value.
    pub fn check<T>(&self, result: Result<T, impl Into<anyhow::Error>>) -> Option<T> {
        result.map_err(|error| self.record(error)).ok()
    }

    /// How many errors are kept.
    #[must_use]
    pub fn len(&self) -> usize {
        self.errors.lock().len()
    }

    /// Whether nothing has been recorded.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The errors so far.
    #[must_use]
    pub fn errors(&self) -> Vec<TaskError> {
        self.errors.lock().clone()
    }

    /// The message of each error so far, with its causes.
    #[must_use]
    pub fn messages(&self) -> Vec<String> {
        self.errors().iter().map(ToString::to_string).collect()
    }

    /// Joins the errors into one.
    ///
    /// # Errors
    ///
    /// Something was recorded.
    pub fn into_result(mut self) -> Result<(), Errors> {
        errors_from(std::mem::take(self.errors.get_mut()), 0).map_or(Ok(()), Err)
    }

    /// Joins the errors so far with `join`, which is not called if there are none.
    ///
    /// # Errors
    ///
    /// Something was recorded.
    pub fn aggregate<E>(&self, join: impl FnOnce(Vec<TaskError>) -> E) -> Result<(), E> {
        let errors = self.errors();
        if errors.is_empty() {
            Ok(())
        } else {
            Err(join(errors))
        }
    }
}

impl fmt::Debug for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorder")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
