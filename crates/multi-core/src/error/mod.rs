//! What went wrong, in one task or in many.
//!
//! The types hold each other, since a task can fail with a group's errors or with a cause. They
//! use nothing from the rest of the crate.

pub(crate) mod cause;
pub(crate) mod chain;
pub(crate) mod errors;
pub(crate) mod evidence;
pub(crate) mod failure;
pub(crate) mod panic;
mod recorder;
pub(crate) mod still_running;
pub(crate) mod task_error;
mod user_error;

pub(crate) use chain::is_cancellation;
pub(crate) use errors::errors_from;
pub(crate) use failure::Failure;
pub(crate) use panic::attempt;
pub(crate) use task_error::{Label, task_error};

pub use cause::{Cancelled, Cause};
pub use errors::Errors;
pub use panic::catch;
pub use recorder::Recorder;
pub use still_running::StillRunning;
pub use task_error::{ErrorKind, TaskError};
