//! How a visitor reaches the parts of a compound value.

use std::mem;

use serde::de::{self, DeserializeSeed, IntoDeserializer, Visitor};

use super::{Decoder, Name, Names};
use crate::codec::error::{Error, Result};
use crate::codec::shape::Class;

pub(super) struct Elements<'a, 'de> {
    pub(super) decoder: &'a mut Decoder<'de>,
    pub(super) left: usize,
}

impl<'de> de::SeqAccess<'de> for Elements<'_, 'de> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        let before = self.decoder.rest.len();
        let mut outer = mem::take(&mut self.decoder.shape);
        let value = seed.deserialize(&mut *self.decoder)?;
        outer.add(self.decoder.shape);
        self.decoder.shape = outer;
        if self.decoder.rest.len() == before {
            self.decoder.take::<1>()?;
        }
        Ok(Some(value))
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> de::MapAccess<'de> for Elements<'_, 'de> {
    type Error = Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let mut outer = mem::take(&mut self.decoder.shape);
        let value = seed.deserialize(&mut *self.decoder);
        outer.add_value(self.decoder.shape);
        self.decoder.shape = outer;
        value
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

pub(super) struct Fields<'a, 'de> {
    pub(super) decoder: &'a mut Decoder<'de>,
    pub(super) name: Name,
    pub(super) left: usize,
    /// Fewer were sent than the type knows. If it asks for one more, the earlier ones may have
    /// gone to the wrong fields.
    pub(super) short: bool,
}

impl<'de> de::SeqAccess<'de> for Fields<'_, 'de> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        match self.left {
            0 if self.short => Err(Error::field_count(self.name)),
            0 => Ok(None),
            _ => {
                self.left -= 1;
                seed.deserialize(&mut *self.decoder).map(Some)
            }
        }
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

pub(super) struct Variant<'a, 'de> {
    pub(super) decoder: &'a mut Decoder<'de>,
    pub(super) name: Name,
}

impl<'de> de::EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        let index: u32 = self.decoder.unsigned(Class::Variant)?;
        let variant = seed.deserialize(index.into_deserializer());
        Ok((variant.map_err(|_: Error| Error::malformed())?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Error;

    #[inline]
    fn unit_variant(self) -> Result {
        Ok(())
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.decoder.nested(|decoder| seed.deserialize(decoder))
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_tuple_struct(self.decoder, self.name, len, visitor)
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value> {
        self.tuple_variant(fields.len(), visitor)
    }
}
