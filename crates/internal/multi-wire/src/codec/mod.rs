//! Turns values into bytes and back, and refuses those that would come back changed.
//!
//! Numbers and strings are postcard's. That format carries no names, so it trusts `Serialize` and
//! `Deserialize` to agree, which types written for JSON often do not. Three additions expose the
//! disagreements and bound the work that bad bytes can cause:
//!
//! - A struct starts with its number of fields, and its reader must take exactly that many.
//! - A value with enums in it ends with a digest of its variants. The decoded value is walked again
//!   and must give the same digest.
//! - An element of a sequence or map takes at least one byte, so no length can exceed the input.

mod decoder;
mod encoder;
mod error;
#[cfg(feature = "self-describing")]
mod self_describing;
mod sink;
#[cfg(test)]
mod tests;

use serde::Serialize;
use serde::de::DeserializeOwned;

use decoder::Decoder;
use encoder::Encoder;
pub use error::{CodecError, is_too_large};
use error::{Fault, Problem};
#[cfg(feature = "self-describing")]
pub use self_describing::SelfDescribing;
use sink::{Buffer, Counter, Sink};

/// How deep values may nest, so that decoding cannot overflow the stack.
const MAX_DEPTH: u32 = 1024;

/// The length from which a string or byte string is worth keeping out of the buffer.
pub const BULK: usize = 16 << 10;

/// An encoding may be this much longer than its limit, which does not count the codec's own check.
/// So whoever checks the length of what arrives must allow `limit + TRAILER`.
pub const TRAILER: usize = 2;

/// Appends `value` to `out`, giving up once it passes `limit` bytes. An error leaves `out` as it was.
#[inline]
pub fn encode<T: Serialize + ?Sized>(
    value: &T,
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<(), CodecError> {
    encode_apart(value, out, limit, None)
}

/// As [`encode`], but the first string or byte string of [`BULK`] bytes or more goes to `bulk`
/// instead of `out`. It still counts towards `limit`.
#[inline]
pub fn encode_apart<'a, T: Serialize + ?Sized>(
    value: &T,
    out: &'a mut Vec<u8>,
    limit: usize,
    bulk: Option<sink::TakeBulk<'a>>,
) -> Result<(), CodecError> {
    let start = out.len();
    let mut encoder = Encoder::new(Buffer::new(out, limit, bulk));
    encoder.whole(value).map_err(|fault| {
        encoder.sink.truncate(start);
        CodecError::encoding::<T>(fault)
    })
}

/// What [`encode_in_parts`] hands over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The next bytes of the body.
    Body,
    /// The whole of the bulk. It comes at most once.
    Bulk,
}

/// As [`encode_apart`], but a large value is handed over as it is encoded, and never held whole.
///
/// The body is all that is emitted as [`Part::Body`], and then what is left in `buffer`. After an
/// error the parts so far are to be thrown away.
#[inline]
pub fn encode_in_parts<T: Serialize + ?Sized>(
    value: &T,
    buffer: &mut Vec<u8>,
    limit: usize,
    emit: &mut dyn FnMut(Part, &[u8]),
) -> Result<(), CodecError> {
    let mut encoder = Encoder::new(sink::Parts::new(buffer, limit, emit));
    encoder.whole(value).map_err(CodecError::encoding::<T>)
}

/// The number of bytes that [`encode`] would append.
pub fn encoded_len<T: Serialize + ?Sized>(value: &T) -> Result<usize, CodecError> {
    let mut encoder = Encoder::new(Counter::default());
    encoder.whole(value).map_err(CodecError::encoding::<T>)?;
    Ok(encoder.sink.position())
}

/// Reads back what [`encode`] wrote, which must be all of `bytes`.
#[inline]
pub fn decode<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    decode_apart(bytes, None)
}

/// Reads back what [`encode_apart`] wrote. The value takes over `bulk` without a copy if it can.
#[inline]
pub fn decode_apart<T: Serialize + DeserializeOwned>(
    bytes: &[u8],
    bulk: Option<Vec<u8>>,
) -> Result<T, CodecError> {
    let mut decoder = Decoder::new(bytes, bulk);
    let checked = T::deserialize(&mut decoder).and_then(|value| {
        if let Some(sent) = decoder.finish()? {
            check_variants(&value, sent)?;
        }
        Ok(value)
    });
    checked.map_err(CodecError::decoding::<T>)
}

fn check_variants<T: Serialize>(value: &T, sent: u32) -> Result<(), Fault> {
    let mut walk = Encoder::new(Counter::default());
    value.serialize(&mut walk)?;
    if walk.variants == Some(sent) {
        Ok(())
    } else {
        Err(Problem::OtherVariant.into())
    }
}
