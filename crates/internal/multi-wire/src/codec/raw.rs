//! Slices of numbers whose encoding is their memory, so that they are copied whole.
//!
//! Serde offers them one element at a time, and Rust cannot specialize. So these functions look at
//! the types that they are called with, which costs nothing in an optimized build.

use std::any::type_name;
use std::borrow::Cow;
use std::mem::ManuallyDrop;
use std::slice;

use serde::de::Visitor;

use super::shape::Class;
use multi_runtime::reserve_to_fill;

/// The elements that an iterator over a slice of such numbers has left.
pub(super) struct RawSlice<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) width: usize,
    pub(super) class: Class,
}

#[inline]
pub(super) fn as_slice<I>(iter: &I) -> Option<RawSlice<'_>> {
    macro_rules! try_type {
        ($type:ty, $class:ident) => {
            if typeid::of::<I>() == typeid::of::<slice::Iter<'_, $type>>() {
                // SAFETY: `I` is this type but for its lifetime, which outlives the borrow of
                // `iter`. These numbers have no padding.
                let bytes = unsafe {
                    let iter = &*std::ptr::from_ref(iter).cast::<slice::Iter<'_, $type>>();
                    let numbers = iter.as_slice();
                    slice::from_raw_parts(numbers.as_ptr().cast(), size_of_val(numbers))
                };
                let (width, class) = (size_of::<$type>(), Class::$class);
                return Some(RawSlice {
                    bytes,
                    width,
                    class,
                });
            }
        };
    }
    try_type!(u8, U8);
    try_type!(f32, F32);
    try_type!(f64, F64);
    None
}

/// Whether `I` has an order that a copy of its collection will have too.
#[inline]
pub(super) fn is_ordered<I>() -> bool {
    let name = type_name::<I>();
    name.starts_with("core::slice::") || name.starts_with("alloc::collections::btree::")
}

/// The width and class of the numbers, if `V` is serde's own visitor for a `Vec` of them. Any
/// other visitor may do more than collect them.
#[inline]
pub(super) fn vec_of<'de, V: Visitor<'de>>() -> Option<(usize, Class)> {
    let found = match typeid::of::<V::Value>() {
        id if id == typeid::of::<Vec<u8>>() => (1, Class::U8),
        id if id == typeid::of::<Vec<f32>>() => (4, Class::F32),
        id if id == typeid::of::<Vec<f64>>() => (8, Class::F64),
        _ => return None,
    };
    is_vec_visitor::<V>().then_some(found)
}

/// Whether `V` is serde's own visitor for a `Vec`.
#[inline]
pub(super) fn is_vec_visitor<V>() -> bool {
    macro_rules! in_crate {
        ($name:literal) => {
            type_name::<V>().starts_with(concat!(
                $name,
                "::de::impls::<impl ",
                $name,
                "::de::Deserialize<'_> for alloc::vec::Vec<"
            )) || type_name::<V>().starts_with(concat!(
                $name,
                "::de::impls::<impl ",
                $name,
                "::de::Deserialize for alloc::vec::Vec<"
            ))
        };
    }
    in_crate!("serde_core") || in_crate!("serde")
}

/// Makes the `Vec` that [`vec_of`] has found `T` to be.
#[inline]
pub(super) fn into_vec<T>(bytes: Cow<'_, [u8]>) -> T {
    fn numbers<N, const WIDTH: usize>(bytes: &[u8], read: impl Fn([u8; WIDTH]) -> N) -> Vec<N> {
        let (mut numbers, (chunks, _)) = (Vec::new(), bytes.as_chunks());
        reserve_to_fill(&mut numbers, chunks.len());
        numbers.extend(chunks.iter().copied().map(read));
        numbers
    }
    match typeid::of::<T>() {
        id if id == typeid::of::<Vec<f32>>() => cast(numbers(&bytes, f32::from_ne_bytes)),
        id if id == typeid::of::<Vec<f64>>() => cast(numbers(&bytes, f64::from_ne_bytes)),
        _ => cast(bytes.into_owned()),
    }
}

/// `N` must be a number.
#[inline]
fn cast<N: 'static, T>(vec: Vec<N>) -> T {
    assert!(typeid::of::<T>() == typeid::of::<Vec<N>>());
    // SAFETY: the types are the same but for lifetimes, and a `Vec` of numbers has none.
    unsafe { std::mem::transmute_copy(&*ManuallyDrop::new(vec)) }
}
