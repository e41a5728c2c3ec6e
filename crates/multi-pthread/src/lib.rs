//! Groups of blocking tasks on raw POSIX threads.
//!
//! ```
//! use multi_pthread::prelude::*;
//!
//! let values = Pthreads::new().stack_size(64 << 20).scope(|g| {
//!     g.spawn_named("deep", |_| Ok(std::hint::black_box([1_u8; 8 << 20]).len()));
//! })?;
//! assert_eq!(values, [8 << 20]);
//! # Ok::<(), Errors>(())
//! ```
//!
//! Each task gets a new thread from `pthread_create`, and counts as ended only once that thread's
//! destructors have run, so its thread-locals start clean and have been dropped by then. Choose this
//! backend for that, or to set a stack size, CPU pinning or priority; `multi-thread` starts tasks
//! faster.
//!
//! Nothing here calls `pthread_cancel`: a task ends early only by looking at its [`Context`].

mod group;
mod options;
mod pthreads;
mod queue;
mod sys;
mod thread;

pub use group::PthreadGroup;
#[doc(no_inline)]
pub use multi_core::{
    Backend, CancelGuard, Cancelled, Cause, Configure, Context, ErrorKind, Errors, Group, Outcome,
    Recorder, Scope, StillRunning, Stream, TaskError, Until, catch,
};
pub use pthreads::Pthreads;

/// The backend, the traits, and the types that most programs name.
pub mod prelude {
    pub use crate::Pthreads;
    pub use multi_core::prelude::*;
}
