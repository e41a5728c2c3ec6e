//! Turns values into bytes and back.
//!
//! The format is a thin layer over postcard. It adds a tag to each value, and the names of fields and
//! variants, so a type reads what it would read from JSON. It also keeps what JSON loses: `Some(None)`,
//! 128-bit numbers, NaN, and keys that are not strings. `token.rs` has the grammar.
//!
//! A message is a *body*, and perhaps a *bulk*: one long string or slice that travels apart, so that it
//! is copied less often.

mod compare;
mod decoder;
mod encoder;
mod error;
mod names;
mod output;
mod raw;
#[cfg(test)]
mod tests;
mod token;
mod types;

use std::collections::TryReserveError;

use multi_runtime::Bulk;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::attach::table::{self, CodecCall};
use encoder::Encoder;
use error::Error;
pub use error::{CodecError, error_from_parts, is_too_large, no_memory_for};
pub use output::{BULK, Emit, Part, SHORT, UNCOUNTED};
use output::{Output, Short};

/// Appends `value` to `out`, giving up once it passes `limit` bytes. An error leaves `out` as it was.
#[inline]
pub fn encode<T: Serialize + ?Sized>(
    value: &T,
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<(), CodecError> {
    encode_to(value, || Output::new(out, limit, None, false))
}

/// As [`encode`], but the bulk goes to `take_bulk` instead of `out`. That is the first string, byte
/// string, or slice of `u8`, `f32` or `f64` with [`BULK`] bytes or more. It counts towards `limit`.
/// `take_bulk` also gets the size of each of its numbers.
#[inline]
pub fn encode_apart<T: Serialize + ?Sized>(
    value: &T,
    out: &mut Vec<u8>,
    limit: usize,
    mut take_bulk: impl FnMut(&[u8], usize) -> Result<(), TryReserveError>,
) -> Result<(), CodecError> {
    let mut emit = move |part, bytes: &[u8]| match part {
        Part::Bulk(width) => take_bulk(bytes, width),
        Part::Body => unreachable!("the body stays in the buffer"),
    };
    encode_to(value, || Output::new(out, limit, Some(&mut emit), false))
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
    emit: Emit<'_>,
) -> Result<(), CodecError> {
    encode_to(value, || Output::new(buffer, limit, Some(emit), true))
}

/// The output is made in its place, since moving it would cost as much as a small value does.
#[inline(always)]
fn encode_to<'a, T: Serialize + ?Sized>(
    value: &T,
    output: impl FnOnce() -> Output<'a>,
) -> Result<(), CodecError> {
    let _call = CodecCall::enter();
    write(value, output).map_err(Error::encoding::<T>)
}

#[inline(always)]
fn write<'a, T: Serialize + ?Sized>(
    value: &T,
    output: impl FnOnce() -> Output<'a>,
) -> error::Result {
    let mut encoder = Encoder::new(output());
    let result = encoder.value(value);
    encoder.postcard.output.finish(result)
}

/// Whether `T` is no more than a word of plain data, so that it may well fit in [`SHORT`] bytes.
#[inline]
pub const fn is_short<T>() -> bool {
    size_of::<T>() <= size_of::<u64>() && !std::mem::needs_drop::<T>()
}

/// Encodes `value` into the start of `out`, at a fraction of the cost of [`encode`], and gives its
/// length. That is `None` unless the type [`is_short`] and the value fits both `out` and `limit`.
#[inline(always)]
pub fn encode_short<T: Serialize>(
    value: &T,
    out: &mut [u8; SHORT],
    limit: usize,
) -> Result<Option<usize>, CodecError> {
    if !is_short::<T>() {
        return Ok(None);
    }
    let _call = CodecCall::enter();
    let mut encoder = Encoder::new(Short::new(out, limit));
    let result = encoder.value(value);
    let Some(len) = encoder.postcard.output.fitted() else {
        return Ok(None);
    };
    result.map_err(Error::encoding::<T>)?;
    Ok(Some(len))
}

/// The least limit under which [`encode_apart`] takes `value`.
pub fn encoded_len<T: Serialize + ?Sized>(value: &T) -> Result<usize, CodecError> {
    let (mut buffer, mut emitted) = (Vec::new(), 0);
    encode_in_parts(value, &mut buffer, usize::MAX, &mut |_, bytes| {
        emitted += bytes.len();
        Ok(())
    })?;
    Ok((emitted + buffer.len()).saturating_sub(UNCOUNTED))
}

/// Reads back what [`encode`] wrote, which must be all of `bytes`.
#[inline]
pub fn decode<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    decode_apart(bytes, Bulk::EMPTY)
}

/// Reads back what [`encode_apart`] wrote. An empty `bulk` is none. The value takes it over without a
/// copy if it can.
#[inline(always)]
pub fn decode_apart<T: Serialize + DeserializeOwned>(
    body: &[u8],
    bulk: impl Into<Bulk>,
) -> Result<T, CodecError> {
    let _call = CodecCall::enter();
    decoder::decode(body, &mut bulk.into()).map_err(Error::decoding::<T>)
}

/// Whether a serializer or deserializer whose error is `E` is this codec's. Serde's adaptors, as for
/// `flatten` and `untagged`, keep the error of the format under them.
pub(crate) fn is_ours<E>() -> bool {
    types::same::<E, Error>()
}

/// Whether a serializer or deserializer whose error is `E` is this codec's, at work on a message
/// that can carry descriptors. Only then may a type use [`attach::add`](crate::attach::add) and
/// [`attach::get`](crate::attach::get).
pub fn carries_descriptors<E>() -> bool {
    is_ours::<E>() && table::is_open()
}
