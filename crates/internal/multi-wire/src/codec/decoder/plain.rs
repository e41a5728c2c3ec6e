//! A deserializer for what has no tag of its own: a name, or a number of a slice.

use serde::de::{Deserializer, Visitor};

use crate::codec::error::{Error, Result};

/// A type that only ever wraps itself would recurse without end.
const MOST_WRAPPERS: u32 = 32;

/// Serde's deserializer `D` of one string or number. As in JSON, that may also be read as an `Option`
/// or a newtype.
pub(super) struct Plain<D> {
    inner: D,
    wrappers: u32,
}

impl<D> Plain<D> {
    #[inline]
    pub(super) fn new(inner: D) -> Self {
        Self { inner, wrappers: 0 }
    }

    fn wrapped(mut self) -> Result<Self> {
        self.wrappers += 1;
        if self.wrappers > MOST_WRAPPERS {
            return Err(Error::too_deep(MOST_WRAPPERS));
        }
        Ok(self)
    }
}

impl<'de, D: Deserializer<'de, Error = Error>> Deserializer<'de> for Plain<D> {
    type Error = Error;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.inner.deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self.wrapped()?)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self.wrapped()?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.inner.deserialize_enum(name, variants, visitor)
    }

    serde::forward_to_deserialize_any! {
        bool u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
