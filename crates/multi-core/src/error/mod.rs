//! What went wrong, in one task or in many.

pub(crate) mod chain;
pub(crate) mod errors;
pub(crate) mod failure;
pub(crate) mod panic;
mod recorder;
mod still_running;
pub(crate) mod task_error;

pub use errors::Errors;
pub use panic::catch;
pub use recorder::Recorder;
pub use still_running::StillRunning;
pub use task_error::{ErrorKind, TaskError};
