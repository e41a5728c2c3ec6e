//! The format that carries no names or types.
//!
//! Numbers and strings are written as postcard writes them. Such a format trusts `Serialize` and
//! `Deserialize` to agree, which types written for JSON often do not. Four additions expose the
//! disagreements and bound the work that bad bytes can cause:
//!
//! - A struct starts with its number of fields, and its reader must take exactly that many.
//! - A value with enums in it ends with a digest of its variants. The decoded value is walked again
//!   and must give the same digest.
//! - The trailer is a digest of the shape that was written. If another shape was read, the decoded
//!   value must encode to the bytes that came.
//! - An element of a sequence or map takes at least one byte, so no length can exceed the input.

mod decoder;
mod encoder;
mod sink;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{Error, Result};
use decoder::Decoder;
use encoder::Encoder;
pub(super) use sink::Buffer;
use sink::Counter;
pub use sink::{BULK, Part, SHORT, Short, TRAILER};

#[inline(always)]
pub(super) fn encode<'a, T: Serialize + ?Sized>(
    value: &T,
    buffer: impl FnOnce() -> Buffer<'a>,
) -> Result {
    let mut encoder = Encoder::new(buffer());
    let result = write(value, &mut encoder);
    if result.is_err() {
        encoder.sink.undo();
    }
    result
}

#[inline(always)]
fn write<T: Serialize + ?Sized>(value: &T, encoder: &mut Encoder<Buffer<'_>>) -> Result {
    encoder.whole(value)?;
    encoder.sink.finish(encoder.shape.digest())
}

#[inline(always)]
pub(super) fn encode_short<T: Serialize>(value: &T, limit: usize) -> Result<Option<Short>> {
    let mut encoder = Encoder::new(Short::new(limit));
    let written = encoder.whole(value);
    if encoder.sink.has_overflowed() {
        return Ok(None);
    }
    encoder.sink.trailer = encoder.shape.digest().to_le_bytes();
    written.map(|()| Some(encoder.sink))
}

pub(super) fn measure<T: Serialize + ?Sized>(value: &T) -> Result<usize> {
    let mut encoder = Encoder::new(Counter::default());
    encoder.whole(value)?;
    Ok(encoder.sink.0)
}

#[inline(always)]
pub(super) fn decode<T: Serialize + DeserializeOwned>(
    body: &[u8],
    trailer: [u8; TRAILER],
    bulk: &mut Vec<u8>,
) -> Result<T> {
    let bulk_len = bulk.len();
    let mut decoder = Decoder::new(body, bulk);
    let value = T::deserialize(&mut decoder)?;
    if let Some(sent) = decoder.finish()? {
        check_variants(&value, sent)?;
    }
    #[cfg(feature = "self-describing")]
    if !decoder.described.is_empty() {
        check_described(&value, &decoder.described)?;
    }
    if decoder.shape.digest() != u16::from_le_bytes(trailer) {
        check_bytes(&value, body, trailer, bulk, bulk_len)?;
    }
    Ok(value)
}

fn check_variants<T: Serialize>(value: &T, sent: u32) -> Result {
    let mut walk = Encoder::new(Counter::default());
    value.serialize(&mut walk)?;
    if walk.variants != Some(sent) {
        return Err(Error::other_variant());
    }
    Ok(())
}

#[cfg(feature = "self-describing")]
fn check_described<T: Serialize>(value: &T, sent: &[&[u8]]) -> Result {
    let mut walk = Encoder::new(sink::Described::default());
    value.serialize(&mut walk)?;
    super::self_describing::compare::compare(sent, &walk.sink.found)
}

/// A type may read another shape than it writes and still get it right, as one does that writes a
/// `u8` and reads a small `u64`. So the value has the last word.
///
/// If the value has taken over the bulk, that is empty, and only its length can be compared.
#[cold]
fn check_bytes<T: Serialize>(
    value: &T,
    body: &[u8],
    trailer: [u8; TRAILER],
    bulk: &[u8],
    bulk_len: usize,
) -> Result {
    let (mut new_body, mut new_bulk) = (Vec::new(), Vec::new());
    let mut keep = |_, bytes: &[u8]| new_bulk.extend_from_slice(bytes);
    let emit = (bulk_len > 0).then_some(&mut keep as _);
    let mut encoder = Encoder::new(Buffer::new(&mut new_body, usize::MAX, emit, false));
    write(value, &mut encoder)?;
    let unordered = encoder.unordered;
    let new_trailer = new_body.split_off(new_body.len() - TRAILER);
    let same_body = match unordered {
        true => histogram(&new_body) == histogram(body),
        false => new_body == body,
    };
    let same_bulk = new_bulk.len() == bulk_len && new_bulk.starts_with(bulk);
    if !(same_body && same_bulk && new_trailer == trailer) {
        return Err(Error::other_shape());
    }
    Ok(())
}

fn histogram(bytes: &[u8]) -> [usize; 256] {
    let mut counts = [0; 256];
    for &byte in bytes {
        counts[usize::from(byte)] += 1;
    }
    counts
}
