//! [`Chan`], a queue in shared memory between processes that may be killed.
//!
//! `docs/channel.md` in the repository explains how the ring works.

mod chan;
mod error;
mod iter;
mod layout;
mod liveness;
mod lock;
mod memory;
mod ring;
mod scratch;
mod send;
mod sendable;
mod wait;

pub use chan::Chan;
pub use error::{RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};
pub use iter::Iter;
pub use multi_wire::CodecError;
