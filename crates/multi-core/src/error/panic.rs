//! Turning panics into errors.

use super::failure::Failure;
use super::task_error::{ErrorKind, Label, TaskError, task_error};
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `function`, and turns its panic into an error.
///
/// The panic still prints through the usual hook. Whatever the function borrowed may be left
/// half-changed, as after a panic in a thread.
///
/// # Errors
///
/// The function panicked: the kind is [`ErrorKind::Panicked`], and the message is the panic's.
///
/// ```
/// let error = multi_core::catch(|| panic!("boom")).unwrap_err();
/// assert_eq!(error.to_string(), "panicked: boom");
/// ```
pub fn catch<T>(function: impl FnOnce() -> T) -> Result<T, TaskError> {
    attempt(function).map_err(|failure| task_error(Label::NONE, failure))
}

/// Runs `function`, and turns its panic into a failure. It never unwinds.
#[inline]
pub fn attempt<T>(function: impl FnOnce() -> T) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(function)).map_err(describe)
}

#[cold]
fn describe(payload: Box<dyn Any + Send>) -> Failure {
    let text = payload.downcast_ref::<&str>().copied();
    let message = match text.or_else(|| payload.downcast_ref::<String>().map(String::as_str)) {
        Some(text) => format!("panicked: {text}"),
        None => "panicked with a value that is not a string".to_owned(),
    };
    multi_runtime::discard_payload(payload);
    Failure::text(ErrorKind::Panicked, message)
}
