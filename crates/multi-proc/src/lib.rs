//! Groups of blocking tasks in processes, with a shared-memory channel and a worker pool.

mod chan;
mod codec;
mod mapping;

pub use chan::{Chan, Iter, RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};
pub use codec::CodecError;
#[cfg(feature = "self-describing")]
pub use codec::SelfDescribing;
