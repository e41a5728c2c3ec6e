//! Groups of blocking tasks in processes: a task may crash, hang or leak, and the program gets one
//! clear error and every other result.
//!
//! ```
//! use multi_proc::prelude::*;
//!
//! let results = Processes::new().map([1_u32, 2, 3], |_, n| {
//!     if n == 2 {
//!         std::process::abort();
//!     }
//!     Ok(n * 10)
//! });
//! assert_eq!(results[0].as_ref().unwrap(), &10);
//! assert_eq!(results[1].as_ref().unwrap_err().to_string(), "task 1: killed by SIGABRT");
//! assert_eq!(results[2].as_ref().unwrap(), &30);
//! ```
//!
//! | For | Use |
//! |---|---|
//! | A program without threads; tasks that borrow | [`Processes`] |
//! | A program with threads, such as one on tokio; a `#[test]`; a library | [`Pool`], [`isolate`] |
//! | Messages between forked tasks | [`Chan`] |
//!
//! # Limits
//!
//! - Forking is refused while the program has other threads.
//! - Values pass through serde. One that cannot pass is a [`CodecError`], for its own task alone.
//! - A worker can do whatever the program can. With the feature `sandbox`, a pool can confine its workers.

mod group;
mod items;
mod map;
mod owner;
mod processes;

pub use group::ProcessGroup;
pub use multi_chan::{
    Chan, CodecError, Iter, RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError,
};
#[doc(no_inline)]
pub use multi_core::{
    Backend, CancelGuard, Cancelled, Cause, Configure, Context, ErrorKind, Errors, Group, Outcome,
    Recorder, Scope, StillRunning, Stream, TaskError, Until, catch,
};
#[cfg(feature = "sandbox")]
#[doc(inline)]
pub use multi_pool::Sandbox;
#[doc(inline)]
pub use multi_pool::{
    Call, Pool, PoolBuilder, PoolStats, Replies, RepliesIter, ReplyError, ReplySender,
    StatefulPool, init, isolate, worker_index,
};
pub use multi_wire::{Descriptor, SharedBytes};
pub use processes::Processes;

/// The backend, the pool, the channel, the traits, and the types that most programs name.
pub mod prelude {
    pub use crate::{Chan, Pool, Processes};
    pub use multi_core::prelude::*;
}
