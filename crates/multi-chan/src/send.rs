//! From a value to a frame.

use std::sync::Arc;

use multi_runtime::try_extend;
use multi_wire::codec::{self, CodecError, SHORT};
use serde::Serialize;

use crate::error::TrySendError;
use crate::layout::Frame;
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
    let mut bytes = [0; SHORT];
    let short =
        codec::encode_short(value, &mut bytes, ring.capacity()).map_err(TrySendError::Codec)?;
    let Some(body) = short else {
        return send_long(ring, value, wait);
    };
    if ring.push_short(bytes, Frame { body, bulk: 0 }) {
        return Ok(());
    }
    ring.push(&bytes[..body], &[], wait)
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
        let stage = |bytes: &[u8], _| {
            staged = ring.stage(bytes, wait);
            match staged {
                Ok(None) => try_extend(&mut scratch.bulk, bytes),
                _ => Ok(()),
            }
        };
        codec::encode_apart(value, &mut scratch.body, ring.capacity(), stage)
            .map_err(|error| explain(error, value, ring))?;
        if let Some(staged) = staged.map_err(TrySendError::from_ring)? {
            let published = staged.publish(&scratch.body);
            if published.map_err(TrySendError::from_ring)? {
                return Ok(());
            }
            encode_again(value, scratch, ring)?;
        }
        ring.push(&scratch.body, &scratch.bulk, wait)
            .map_err(TrySendError::from_ring)
    })
}

#[cold]
fn encode_again<T: Serialize>(
    value: &T,
    scratch: &mut Scratch,
    ring: &Ring,
) -> Result<(), TrySendError> {
    scratch.body.clear();
    let keep = |bytes: &[u8], _| try_extend(&mut scratch.bulk, bytes);
    codec::encode_apart(value, &mut scratch.body, ring.capacity(), keep)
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
