//! Values as bytes, and the descriptors that go with them.
//!
//! **Internal to multi, with no stable API.** `CodecError`, `SharedBytes` and `Descriptor` are
//! stable where `multi-proc` and `multi-chan` re-export them.

pub mod attach;
pub mod codec;
mod descriptor;
mod shared_bytes;

pub use codec::CodecError;
pub use descriptor::Descriptor;
pub use shared_bytes::SharedBytes;
