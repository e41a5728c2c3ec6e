//! The parent's side: from a worker's ring to the program's logger and subscriber.

mod backlog;
mod caller;
#[cfg(feature = "tracing")]
mod callsites;
mod lifecycle;
mod listener;
mod queue;
mod reader;
#[cfg(feature = "log")]
mod records;
#[cfg(feature = "tracing")]
mod spans;
mod thread;
#[cfg(feature = "tracing")]
mod traces;

pub use backlog::Backlog;
pub use lifecycle::{Lifecycle, WorkerEvent};
pub use listener::Listener;
pub use queue::Queue;
pub use reader::{Item, LogReader};
pub use thread::flush;
