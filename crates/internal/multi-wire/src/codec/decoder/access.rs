//! How a visitor reaches the parts of a sequence, a map, a struct or a variant.

use std::mem;

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::Decoder;
use super::plain::Plain;
use crate::codec::error::{Error, Result};
use crate::codec::token::Tag;

/// What a sequence's elements are read from.
#[derive(Clone, Copy)]
pub(super) enum Source<'de> {
    /// The input, up to an `End`.
    Values,
    /// What is left of a slice of numbers with this tag.
    Slice(Tag, &'de [u8]),
}

/// The parts of one value, while a visitor reads them.
pub(super) struct Parts<'a, 'de> {
    pub(super) decoder: &'a mut Decoder<'de>,
    pub(super) source: Source<'de>,
    hint: Option<usize>,
    /// How many elements, entries or fields there have been, with the fields that were skipped.
    pub(super) count: usize,
    /// Whether the last key was no struct's field, so that its value goes into a collection.
    is_collecting: bool,
    /// The headroom's `growing` outside this value.
    growing: usize,
}

impl<'a, 'de> Parts<'a, 'de> {
    #[inline]
    pub(super) fn open(
        decoder: &'a mut Decoder<'de>,
        source: Source<'de>,
        hint: Option<usize>,
    ) -> Result<Self> {
        decoder.depth.descend()?;
        Ok(Self {
            source,
            hint,
            count: 0,
            is_collecting: false,
            growing: decoder.headroom.growing,
            decoder,
        })
    }

    /// Ends the value, of which the visitor has made `result`.
    #[inline(always)]
    pub(super) fn close<T>(&mut self, result: Result<T>) -> Result<T> {
        match self.end() {
            Err(error) if result.is_ok() => Err(error),
            _ => result,
        }
    }

    #[inline]
    fn end(&mut self) -> Result {
        self.decoder.depth.ascend();
        self.decoder.headroom.growing = self.growing;
        match self.source {
            Source::Values if self.decoder.input.take(Tag::End) => Ok(()),
            Source::Values => self.end_after_skipped_fields(),
            Source::Slice(_, []) => Ok(()),
            Source::Slice(..) => Err(Error::unread()),
        }
    }

    #[cold]
    fn end_after_skipped_fields(&mut self) -> Result {
        if self.next_name()?.is_none() && self.decoder.input.take(Tag::End) {
            return Ok(());
        }
        Err(Error::unread())
    }

    /// Takes the name of the next field that has a value, if a field comes next.
    #[inline(always)]
    fn next_name(&mut self) -> Result<Option<&'de str>> {
        let input = &mut self.decoder.input;
        while input.is_at_name() {
            let name = input.name()?;
            self.count += 1;
            if !input.take(Tag::Skipped) {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }

    #[inline]
    pub(super) fn left(&self) -> Option<usize> {
        Some(self.hint?.saturating_sub(self.count))
    }

    fn next_number<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N]> {
            let (first, rest) = bytes.split_first_chunk().ok_or_else(Error::malformed)?;
            *bytes = rest;
            Ok(*first)
        }
        let Source::Slice(tag, bytes @ [_, ..]) = &mut self.source else {
            return Ok(None);
        };
        self.count += 1;
        self.decoder.headroom.grow(size_of::<S::Value>())?;
        match tag {
            Tag::F32Slice => plain(seed, f32::from_ne_bytes(take(bytes)?)),
            Tag::F64Slice => plain(seed, f64::from_ne_bytes(take(bytes)?)),
            _ => plain(seed, u8::from_ne_bytes(take(bytes)?)),
        }
        .map(Some)
    }

    fn next_entry_key<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.count += 1;
        self.is_collecting = true;
        self.decoder.headroom.grow(size_of::<S::Value>())?;
        let was_in_key = mem::replace(&mut self.decoder.is_in_key, true);
        let key = self.decoder.value(seed);
        self.decoder.is_in_key = was_in_key;
        key
    }
}

fn plain<'de, S: DeserializeSeed<'de>>(
    seed: S,
    number: impl IntoDeserializer<'de, Error>,
) -> Result<S::Value> {
    seed.deserialize(Plain::new(number.into_deserializer()))
}

impl<'de> de::SeqAccess<'de> for Parts<'_, 'de> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if let Source::Slice(..) = self.source {
            return self.next_number(seed);
        }
        if self.decoder.input.is_at(Tag::End) {
            return Ok(None);
        }
        self.count += 1;
        self.decoder.headroom.grow(size_of::<S::Value>())?;
        self.decoder.value(seed).map(Some)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.left()
    }
}

impl<'de> de::MapAccess<'de> for Parts<'_, 'de> {
    type Error = Error;

    #[inline(always)]
    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if let Some(name) = self.next_name()? {
            // A struct reads a name as a small enum, and a map keeps it.
            if size_of::<S::Value>() > size_of::<usize>() {
                self.is_collecting = true;
                self.decoder.headroom.grow(size_of::<S::Value>())?;
                self.decoder.headroom.allocate(name.len())?;
            }
            let name = Plain::new(BorrowedStrDeserializer::new(name));
            return seed.deserialize(name).map(Some);
        }
        if self.decoder.input.is_at(Tag::End) {
            return Ok(None);
        }
        self.next_entry_key(seed).map(Some)
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        if self.is_collecting {
            self.decoder.headroom.grow(size_of::<S::Value>())?;
        }
        self.decoder.value(seed)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.left()
    }
}

/// A variant with data, which is one field or one entry of a map.
impl<'de> de::EnumAccess<'de> for &mut Parts<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        match de::MapAccess::next_key_seed(self, seed)? {
            Some(variant) => Ok((variant, self)),
            None => Err(de::Error::invalid_length(0, &"a map of one entry")),
        }
    }
}

impl<'de> de::VariantAccess<'de> for &mut Parts<'_, 'de> {
    type Error = Error;

    fn unit_variant(self) -> Result {
        <()>::deserialize(&mut *self.decoder)
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.decoder.value(seed)
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        self.decoder.deserialize_tuple(len, visitor)
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.decoder.deserialize_struct("", fields, visitor)
    }
}
