//! Values that the codec reads and writes itself, instead of asking their serde code.
//!
//! Serde offers a slice of numbers one element at a time, where one copy would do. And it refuses a
//! path that is not UTF-8 and a time before 1970, which a program meets in any old folder.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::slice;
use std::sync::Arc;
use std::time::SystemTime;

use multi_runtime::{Bulk, Number, reserve_to_fill};
use serde::de::Visitor;

use super::error::{Error, Result};
use super::token::Tag;
use super::types::{cast, downcast, is_visitor_of};

/// The elements that `iter` has left, if it walks a slice of numbers that is copied whole.
#[inline]
pub(super) fn as_slice<I>(iter: &I) -> Option<(Tag, &[u8])> {
    macro_rules! try_type {
        ($type:ty, $tag:ident) => {
            // SAFETY: the result lives no longer than the borrow of `iter`.
            if let Some(iter) = unsafe { downcast::<I, slice::Iter<'_, $type>>(iter) } {
                let (start, len) = (iter.as_slice().as_ptr(), size_of_val(iter.as_slice()));
                // SAFETY: these are the bytes of the same slice, and numbers have no padding.
                let bytes = unsafe { slice::from_raw_parts(start.cast(), len) };
                return Some((Tag::$tag, bytes));
            }
        };
    }
    try_type!(u8, U8Slice);
    try_type!(f32, F32Slice);
    try_type!(f64, F64Slice);
    None
}

/// The tag of the slice that `V` would collect, if it is serde's own visitor for such a `Vec`.
#[inline]
pub(super) fn slice_for<'de, V: Visitor<'de>>() -> Option<Tag> {
    if is_visitor_of::<Vec<u8>, V>() {
        Some(Tag::U8Slice)
    } else if is_visitor_of::<Vec<f32>, V>() {
        Some(Tag::F32Slice)
    } else if is_visitor_of::<Vec<f64>, V>() {
        Some(Tag::F64Slice)
    } else {
        None
    }
}

/// Bytes of a message, for a reader that would own them.
pub(super) enum Run<'de> {
    Borrowed(&'de [u8]),
    Owned(Bulk),
}

/// Makes the `Vec` for which [`slice_for`] has given `tag`.
#[inline]
pub(super) fn into_vec<T>(tag: Tag, run: Run<'_>) -> Result<T> {
    Ok(match tag {
        Tag::F32Slice => cast(numbers(run, f32::from_ne_bytes)?),
        Tag::F64Slice => cast(numbers(run, f64::from_ne_bytes)?),
        _ => cast(numbers(run, u8::from_ne_bytes)?),
    })
}

pub(super) fn numbers<N: Number, const WIDTH: usize>(
    run: Run<'_>,
    read: impl Fn([u8; WIDTH]) -> N,
) -> Result<Vec<N>> {
    match run {
        Run::Borrowed(bytes) => copy(bytes, read),
        Run::Owned(bulk) => bulk.into_vec().or_else(|bulk| copy(&bulk, read)),
    }
}

fn copy<N, const WIDTH: usize>(bytes: &[u8], read: impl Fn([u8; WIDTH]) -> N) -> Result<Vec<N>> {
    let (chunks, []) = bytes.as_chunks() else {
        return Err(Error::malformed());
    };
    let mut numbers = Vec::new();
    reserve_to_fill(&mut numbers, chunks.len())?;
    numbers.extend(chunks.iter().copied().map(read));
    Ok(numbers)
}

/// Returns `value` as a `$target`, if it is one of the types or a reference to one. Serde passes the
/// elements of a collection by reference.
macro_rules! borrow_as {
    ($value:ident, $target:ty, [$($type:ty),*]) => {{
        $(
            // SAFETY: the result lives no longer than the borrow of `value`.
            let direct = unsafe { downcast::<_, $type>($value) };
            // SAFETY: as above.
            let indirect = unsafe { downcast::<_, &$type>($value) };
            if let Some(found) = direct.or(indirect.copied()) {
                return Some::<&$target>(found);
            }
        )*
        None
    }};
}

#[inline]
pub(super) fn as_path<T: ?Sized>(value: &T) -> Option<&Path> {
    borrow_as!(
        value,
        Path,
        [
            Path,
            PathBuf,
            Box<Path>,
            Rc<Path>,
            Arc<Path>,
            Cow<'_, Path>,
            Box<PathBuf>,
            Rc<PathBuf>,
            Arc<PathBuf>
        ]
    )
}

#[inline]
pub(super) fn as_time<T: ?Sized>(value: &T) -> Option<&SystemTime> {
    borrow_as!(value, SystemTime, [SystemTime])
}
