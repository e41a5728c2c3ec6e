//! From a value to a frame.

use std::sync::Arc;

use multi_wire::codec::{self, CodecError};
use serde::Serialize;

use crate::error::TrySendError;
use crate::layout::{Frame, Trailer};
use crate::ring::{Ring, Staged};
use crate::scratch::Scratch;
use crate::wait::Wait;

/// Encodes `value` into a private buffer and pushes that.
#[inline(always)]
pub(super) fn send<T: Serialize>(
    ring: &Arc<Ring>,
    value: &T,
    wait: Wait<'_>,
) -> Result<(), TrySendError> {
    let Some(short) = codec::encode_short(value, ring.capacity()).map_err(TrySendError::Codec)?
    else {
        return send_long(ring, value, wait);
    };
    let ((bytes, body), bulk, trailer) = (short.body(), 0, short.trailer);
    let frame = Frame {
        body,
        bulk,
        trailer,
    };
    if ring.push_short(bytes, frame) {
        return Ok(());
    }
    ring.push(&bytes[..body], &[], trailer, wait)
        .map_err(TrySendError::from_ring)
}

/// Its first long string or slice skips the buffer and goes straight to the ring if there is room.
/// That saves a copy, at the risk of losing the place to another sender and having to start again.
#[inline(never)]
fn send_long<T: Serialize>(
    ring: &Arc<Ring>,
    value: &T,
    wait: Wait<'_>,
) -> Result<(), TrySendError> {
    Scratch::with(|scratch| {
        let mut staged: Result<Option<Staged<'_>>, _> = Ok(None);
        let mut stage = |bytes: &[u8]| {
            staged = ring.stage(bytes, wait);
            if let Ok(None) = staged {
                scratch.bulk.extend_from_slice(bytes);
            }
        };
        codec::encode_apart(value, &mut scratch.body, ring.capacity(), Some(&mut stage))
            .map_err(|error| explain(error, value, ring))?;
        if let Some(staged) = staged.map_err(TrySendError::from_ring)? {
            let (body, trailer) = split(&scratch.body);
            let published = staged.publish(body, trailer);
            if published.map_err(TrySendError::from_ring)? {
                return Ok(());
            }
            encode_again(value, scratch, ring)?;
        }
        let (body, trailer) = split(&scratch.body);
        ring.push(body, &scratch.bulk, trailer, wait)
            .map_err(TrySendError::from_ring)
    })
}

#[inline]
fn split(encoded: &[u8]) -> (&[u8], Trailer) {
    let (body, trailer) = encoded
        .split_last_chunk()
        .expect("an encoding ends in a trailer");
    (body, *trailer)
}

#[cold]
fn encode_again<T: Serialize>(
    value: &T,
    scratch: &mut Scratch,
    ring: &Ring,
) -> Result<(), TrySendError> {
    scratch.body.clear();
    let mut keep = |bytes: &[u8]| scratch.bulk.extend_from_slice(bytes);
    codec::encode_apart(value, &mut scratch.body, ring.capacity(), Some(&mut keep))
        .map_err(|error| explain(error, value, ring))
}

#[cold]
fn explain<T: Serialize>(error: CodecError, value: &T, ring: &Ring) -> TrySendError {
    if !codec::is_too_large(&error) {
        return TrySendError::Codec(error);
    }
    let capacity = ring.capacity();
    match codec::encoded_len(value) {
        Ok(size) => TrySendError::TooLarge { size, capacity },
        Err(error) => TrySendError::Codec(error),
    }
}
