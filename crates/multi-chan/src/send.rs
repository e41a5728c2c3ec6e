//! From a value to a frame.

use std::sync::Arc;

use serde::Serialize;

use super::error::SendFailure;
use super::ring::{Ring, Staged};
use super::scratch::Scratch;
use super::wait::Patience;
use multi_wire::codec::{self, CodecError};

/// Encodes `value` into a private buffer and pushes that.
///
/// Its first long byte string skips the buffer and goes straight to the ring if there is room. That
/// saves a copy, at the risk of losing the place to another sender and having to start again.
#[inline]
pub(super) fn send<T: Serialize>(
    ring: &Arc<Ring>,
    value: &T,
    patience: Patience<'_>,
) -> Result<(), SendFailure> {
    Scratch::with(|scratch| {
        let mut staged: Result<Option<Staged<'_>>, _> = Ok(None);
        let mut stage = |bytes: &[u8]| {
            staged = ring.stage(bytes, patience);
            if let Ok(None) = staged {
                scratch.bulk.extend_from_slice(bytes);
            }
        };
        codec::encode_apart(value, &mut scratch.body, ring.capacity(), Some(&mut stage))
            .map_err(|error| explain(error, value, ring))?;
        if let Some(staged) = staged? {
            if staged.publish(&scratch.body)? {
                return Ok(());
            }
            encode_again(value, scratch, ring)?;
        }
        Ok(ring.push(&scratch.body, &scratch.bulk, patience)?)
    })
}

#[cold]
fn encode_again<T: Serialize>(
    value: &T,
    scratch: &mut Scratch,
    ring: &Ring,
) -> Result<(), SendFailure> {
    scratch.body.clear();
    let mut keep = |bytes: &[u8]| scratch.bulk.extend_from_slice(bytes);
    codec::encode_apart(value, &mut scratch.body, ring.capacity(), Some(&mut keep))
        .map_err(|error| explain(error, value, ring))
}

#[cold]
fn explain<T: Serialize>(error: CodecError, value: &T, ring: &Ring) -> SendFailure {
    if !codec::is_too_large(&error) {
        return SendFailure::Codec(error);
    }
    let capacity = ring.capacity();
    match codec::encoded_len(value) {
        Ok(size) => SendFailure::TooLarge { size, capacity },
        Err(error) => SendFailure::Codec(error),
    }
}
