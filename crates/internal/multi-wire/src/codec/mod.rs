//! Turns values into bytes and back, and refuses those that would come back changed.
//!
//! Values travel in the compact format, and parts of them may be wrapped in the self-describing one.

mod compact;
mod depth;
mod error;
mod raw;
#[cfg(feature = "self-describing")]
mod self_describing;
mod shape;
#[cfg(test)]
mod tests;
mod varint;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::attach::table::{self, CodecCall};
use compact::Buffer;
pub use compact::{BULK, Part, SHORT, Short, TRAILER};
use error::Error;
pub use error::{CodecError, is_too_large};
#[cfg(feature = "self-describing")]
pub use self_describing::SelfDescribing;

/// Receives the one long item that is kept out of the buffer.
pub type TakeBulk<'a> = &'a mut dyn FnMut(&[u8]);

/// Appends `value` to `out`, giving up once it passes `limit` bytes. An error leaves `out` as it was.
#[inline]
pub fn encode<T: Serialize + ?Sized>(
    value: &T,
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<(), CodecError> {
    encode_to(value, || Buffer::new(out, limit, None, false))
}

/// As [`encode`], but the *bulk* goes to `bulk` instead of `out`. That is the first string, byte
/// string, or slice of `u8`, `f32` or `f64` with [`BULK`] bytes or more, outside hash maps and the
/// like. It counts towards `limit`.
#[inline]
pub fn encode_apart<'a, T: Serialize + ?Sized>(
    value: &T,
    out: &'a mut Vec<u8>,
    limit: usize,
    bulk: Option<TakeBulk<'a>>,
) -> Result<(), CodecError> {
    let mut emit = bulk.map(|take| move |_, bytes: &[u8]| take(bytes));
    let emit = emit.as_mut().map(|emit| emit as _);
    encode_to(value, || Buffer::new(out, limit, emit, false))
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
    encode_to(value, || Buffer::new(buffer, limit, Some(emit), true))
}

/// The buffer is made in its place, since moving it would cost as much as a small value does.
#[inline(always)]
fn encode_to<'a, T: Serialize + ?Sized>(
    value: &T,
    buffer: impl FnOnce() -> Buffer<'a>,
) -> Result<(), CodecError> {
    let _call = CodecCall::enter();
    compact::encode(value, buffer).map_err(Error::encoding::<T>)
}

/// Whether `T` is no more than a word of plain data, so that it nearly always makes a [`Short`].
#[inline]
pub const fn is_short<T>() -> bool {
    size_of::<T>() <= size_of::<u64>() && !std::mem::needs_drop::<T>()
}

/// As [`encode`], at a fraction of the cost. `None` unless the type [`is_short`], and for the rare
/// such value that takes over [`SHORT`] bytes or `limit`.
#[inline(always)]
pub fn encode_short<T: Serialize>(value: &T, limit: usize) -> Result<Option<Short>, CodecError> {
    if !is_short::<T>() {
        return Ok(None);
    }
    let _call = CodecCall::enter();
    compact::encode_short(value, limit).map_err(Error::encoding::<T>)
}

/// The least limit under which `value` can be encoded.
pub fn encoded_len<T: Serialize + ?Sized>(value: &T) -> Result<usize, CodecError> {
    let _call = CodecCall::enter();
    compact::measure(value).map_err(Error::encoding::<T>)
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
    match bytes.split_last_chunk() {
        Some((body, trailer)) => decode_split(body, *trailer, bulk.unwrap_or_default()),
        None => Err(Error::malformed().decoding::<T>()),
    }
}

/// As [`decode_apart`], for a carrier that keeps the last bytes of an encoding elsewhere. An
/// empty `bulk` is none.
#[inline(always)]
pub fn decode_split<T: Serialize + DeserializeOwned>(
    body: &[u8],
    trailer: [u8; TRAILER],
    mut bulk: Vec<u8>,
) -> Result<T, CodecError> {
    let _call = CodecCall::enter();
    compact::decode(body, trailer, &mut bulk).map_err(Error::decoding::<T>)
}

/// Whether a serializer or deserializer whose error is `E` is this codec's, at work on a message
/// that can carry descriptors. Only then may a type use [`attach::add`](crate::attach::add) and
/// [`attach::get`](crate::attach::get).
pub fn carries_descriptors<E>() -> bool {
    Error::is::<E>() && table::is_open()
}
