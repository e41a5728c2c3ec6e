//! Errors on their way from a worker to its parent.
//!
//! Every link of a chain of causes keeps its message. The library's own errors, `io::Error` and
//! the types given to `carry_error` are rebuilt as what they were. The root cause comes first, so
//! the reader puts each link on top of those that it has read.
//!
//! A backtrace, a location and output follow the error, in any order, so that either side can append them.

mod kinds;
mod links;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use multi_core::backend::Printers;
pub use read::{read_error, read_failure};
pub use write::{append_backtrace, append_location, append_output, write_error, write_failure};

use multi_wire::codec::{self, CodecError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::error::Error;

/// Bounds on a chain, and on groups within groups, since both are walked by recursion. What is past
/// them keeps its messages, and loses only its types: see `links.rs`.
const MOST_LINKS: usize = 1024;
const MOST_NESTING: usize = 32;

const END: u8 = 0;
const TEXT: u8 = 1;
const OS: u8 = 2;
const IO: u8 = 3;
const CARRIED: u8 = 4;
/// It is on top of other causes if it was given to `context`.
const CANCELLED: u8 = 5;
const CAUSE: u8 = 6;
const TASK: u8 = 7;
const GROUP: u8 = 8;
const CODEC: u8 = 9;
/// An `io::Error` around the link before it, which keeps its type.
const WRAPPER: u8 = 10;
const BACKTRACE: u8 = 11;
const OUTPUT: u8 = 12;
const LOCATION: u8 = 13;

type Link<'a> = &'a (dyn Error + 'static);

/// Encodes a link, if it has the carried type. The second argument holds the link's chain.
type Pack = fn(Link<'_>, Option<&anyhow::Error>) -> Option<Result<Vec<u8>, CodecError>>;
/// Decodes a link, and puts it on top of its causes, which it takes.
type Unpack = fn(&[u8], &mut Option<anyhow::Error>) -> Result<anyhow::Error, CodecError>;

/// The `E` that `link` stands for: a value given to `context` is no link, but prints as one.
fn attached<'a, E>(link: Link<'_>, holder: Option<&'a anyhow::Error>) -> Option<&'a E>
where
    E: Error + Send + Sync + 'static,
{
    let value = holder?.downcast_ref::<E>()?;
    let is_link = holder?.chain().any(|link| link.is::<E>());
    (!is_link && value.to_string() == link.to_string()).then_some(value)
}

/// The two halves of `carry_error` for one type.
#[derive(Clone, Copy, Debug)]
pub struct Carrier {
    /// What makes it again, in another copy of the executable.
    pub make: fn() -> Self,
    pack: Pack,
    unpack: Unpack,
}

impl Carrier {
    /// The carrier of `E`.
    pub fn of<E: Error + Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        let pack: Pack = |link, holder| {
            let error = link
                .downcast_ref::<E>()
                .or_else(|| attached(link, holder))?;
            let mut bytes = Vec::new();
            Some(codec::encode(error, &mut bytes, usize::MAX).map(|()| bytes))
        };
        let unpack: Unpack = |bytes, causes| {
            let error: E = codec::decode(bytes)?;
            let own = std::iter::successors(error.source(), |&link| link.source())
                .take(MOST_LINKS)
                .count();
            // Serde may have skipped its source.
            Ok(
                match causes.take().filter(|causes| causes.chain().count() > own) {
                    Some(causes) => causes.context(error),
                    None => anyhow::Error::new(error),
                },
            )
        };
        Self {
            make: Self::of::<E>,
            pack,
            unpack,
        }
    }
}
