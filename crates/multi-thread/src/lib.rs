//! Groups of blocking tasks on reused threads.
//!
//! ```
//! use multi_thread::prelude::*;
//!
//! let words = ["one", "three"];
//! let lengths = Threads::new().scope(|g| {
//!     for word in &words {
//!         g.spawn(move |_| Ok(word.len()));
//!     }
//! })?;
//! assert_eq!(lengths, [3, 5]);
//! # Ok::<(), Errors>(())
//! ```
//!
//! A task has an OS thread to itself while it runs, so tasks may block on each other. The thread
//! then goes on to other tasks, and exits after three idle seconds. **Thread-locals outlive a task
//! here**; `multi-pthread` gives each task a new thread.
//!
//! A thread has the CPU set, priority and signal mask of the caller for which it was started, and is
//! reused only for callers that had the same when the library last looked. The tasks of one group
//! share its threads, whoever spawned them, so a task that changes these should put them back, or
//! run on `multi-pthread`.
//!
//! Nothing can stop a thread from outside: a task ends early only by looking at its [`Context`].

mod group;
#[cfg(all(test, loom))]
mod models;
mod queue;
mod threads;

pub use group::ThreadGroup;
#[doc(no_inline)]
pub use multi_core::{
    Backend, CancelGuard, Cancelled, Cause, Configure, Context, ErrorKind, Errors, Group, Outcome,
    Recorder, Scope, StillRunning, Stream, TaskError, Until, catch,
};
pub use threads::Threads;

/// The backend, the traits, and the types that most programs name.
pub mod prelude {
    pub use crate::Threads;
    pub use multi_core::prelude::*;
}
