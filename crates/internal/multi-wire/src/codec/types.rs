//! Telling which type a generic function was called with, since Rust cannot specialize.
//!
//! In an optimized build these checks cost nothing.

use std::any::TypeId;
use std::fmt;
use std::mem::{ManuallyDrop, transmute_copy};
use std::path::PathBuf;
use std::time::SystemTime;

use serde::de::{self, Deserialize, Deserializer, Visitor};

/// Whether the types are the same, but for their lifetimes.
#[inline(always)]
pub(super) fn same<A: ?Sized, B: ?Sized>() -> bool {
    typeid::of::<A>() == typeid::of::<B>()
}

/// `value`, if it is a `U`.
///
/// # Safety
///
/// The lifetimes in `U` may be longer than the value's. Nothing that the caller takes from the result
/// may outlive the borrow of `value`, and it must put nothing in.
#[inline(always)]
pub(super) unsafe fn downcast<T: ?Sized, U: ?Sized>(value: &T) -> Option<&U> {
    // SAFETY: the two references have the same type, but for the lifetimes that the caller sees to.
    same::<T, U>().then(|| unsafe { transmute_copy::<&T, &U>(&value) })
}

/// A type that has no lifetime in it, so that any type which is the [`same`] is this very type.
pub(super) trait Owned: for<'de> Deserialize<'de> {}

impl Owned for Vec<u8> {}
impl Owned for Vec<f32> {}
impl Owned for Vec<f64> {}
impl Owned for PathBuf {}
impl Owned for SystemTime {}
impl Owned for Option<SystemTime> {}

/// Returns `value` as a `U`, which must be its type.
#[inline]
pub(super) fn cast<T: Owned, U>(value: T) -> U {
    assert!(same::<T, U>());
    // SAFETY: `T` has no lifetimes, so it is `U`. The original is never dropped.
    unsafe { transmute_copy(&*ManuallyDrop::new(value)) }
}

/// Whether `V` is the visitor that `T` itself deserializes with. Any other visitor that makes a `T`
/// may check or change it, so it must not be bypassed.
#[inline(always)]
pub(super) fn is_visitor_of<'de, T: Owned, V: Visitor<'de>>() -> bool {
    same::<V::Value, T>()
        && matches!(T::deserialize(Probe), Err(Found(Some(id))) if id == typeid::of::<V>())
}

/// A deserializer that fails at once, with the type of the visitor that it was given.
struct Probe;

#[derive(Debug)]
struct Found(Option<TypeId>);

impl<'de> Deserializer<'de> for Probe {
    type Error = Found;

    #[inline(always)]
    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Found> {
        Err(Found(Some(typeid::of::<V>())))
    }

    serde::forward_to_deserialize_any! {
        bool u8 u16 u32 u64 i8 i16 i32 i64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl std::error::Error for Found {}

impl de::Error for Found {
    fn custom<T>(_: T) -> Self {
        Self(None)
    }
}
