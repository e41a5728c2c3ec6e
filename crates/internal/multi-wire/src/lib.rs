//! Values and errors as bytes, and the memory through which they pass between processes.
//!
//! **Internal to multi, with no stable API.** `CodecError` and `SelfDescribing` are stable where
//! `multi-proc` and `multi-chan` re-export them.

pub mod attach;
pub mod codec;
pub mod file;
mod mapping;
pub mod relay;

pub use codec::CodecError;
pub use mapping::Mapping;
