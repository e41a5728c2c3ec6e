//! A pool of worker processes for blocking tasks: a task may crash, hang or leak, and that costs one
//! call.
//!
//! ```
//! use multi_pool::{Context, Pool};
//!
//! fn main() -> anyhow::Result<()> {
//!     let pool = Pool::new(2)?;
//!     assert_eq!(pool.call(&Context::new(), 20, |_, n: u64| Ok(n + 1))?, 21);
//!     Ok(())
//! }
//! ```
//!
//! `multi-proc` re-exports all of this, and adds the backend that forks and a channel. Examples and
//! messages name that crate; with this one alone, write `multi_pool` in its place.

mod briefing;
mod builder;
mod call;
mod code;
mod entry;
mod launcher;
mod map;
mod mark;
mod nesting;
mod pool;
mod program;
mod replies;
mod reply_sender;
mod sandbox;
mod stateful;
mod stats;
mod strays;
mod task;
mod worker;

pub use builder::PoolBuilder;
pub use call::Call;
pub use entry::init;
#[doc(no_inline)]
pub use multi_core::{
    CancelGuard, Cancelled, Cause, Context, ErrorKind, Outcome, StillRunning, Stream, TaskError,
};
#[cfg(feature = "sandbox")]
#[doc(inline)]
pub use multi_sandbox::Sandbox;
pub use multi_wire::{CodecError, Descriptor, SharedBytes};
pub use multi_worker::worker_index;
pub use pool::{Pool, isolate};
pub use replies::{Replies, RepliesIter};
pub use reply_sender::{ReplyError, ReplySender};
pub use stateful::StatefulPool;
pub use stats::PoolStats;
