//! The descriptors that travel beside one message.
//!
//! On the wire a descriptor is an index into its message's table. Serde has no place for such a
//! table, so it is kept in the thread while the message is encoded or decoded.

mod envelope;
pub(crate) mod table;

pub use envelope::Kind;
pub use multi_os::Attachment;
pub use table::{MOST, Reference, add, collect, get, provide};
