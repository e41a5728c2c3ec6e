//! Groups of blocking tasks in processes, with a shared-memory channel and a worker pool.

mod codec;
mod mapping;

pub use codec::CodecError;
#[cfg(feature = "self-describing")]
pub use codec::SelfDescribing;
