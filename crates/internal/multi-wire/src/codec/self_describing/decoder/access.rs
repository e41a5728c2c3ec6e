//! How a visitor reaches the parts of a compound value.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, Unexpected, Visitor};

use super::{Decoder, Names};
use crate::codec::depth::Depth;
use crate::codec::error::{Error, Result};
use crate::codec::self_describing::token::{self, Tag};

/// For `untagged`, `tag` and `flatten`, serde reads into a buffer and then decodes from that, out of
/// this decoder's sight. These are estimates of the stack that it takes then, for each container and
/// for each of a struct's fields.
const REPLAY: (usize, usize) = if cfg!(debug_assertions) {
    (3 << 10, 640)
} else {
    (640, 96)
};

/// A sequence or a map. A variant is a map of one entry.
pub(super) struct Container<'a, 'de> {
    pub(super) decoder: &'a mut Decoder<'de>,
    pub(super) tag: Tag,
    pub(super) count: usize,
    pub(super) ended: bool,
    pub(super) starts_buffer: bool,
    /// The decoder's `replay` outside it.
    pub(super) sibling_replay: usize,
}

impl Container<'_, '_> {
    /// Moves on to the next element or entry, if there is one.
    fn advance(&mut self) -> Result<bool> {
        self.ended = self.ended
            || match self.tag {
                Tag::Variant => self.count == 1,
                _ => token::take_end(&mut self.decoder.rest)?,
            };
        self.count += usize::from(!self.ended);
        Ok(!self.ended)
    }

    pub(super) fn close(&mut self) -> Result {
        let fields = match self.tag {
            Tag::Seq => 0,
            // It may be a struct with `flatten`, or have any number of like entries.
            Tag::Map => self.count.min(16),
            _ => self.count,
        };
        let decoder = &mut *self.decoder;
        decoder.depth.ascend();
        decoder.containers -= 1;
        let replay = decoder.replay + REPLAY.0 + fields * REPLAY.1;
        decoder.replay = replay.max(self.sibling_replay);
        if let Some(left) = decoder.left_for_replay.take_if(|_| self.starts_buffer) {
            Depth::spare(left, replay)?;
        }
        match self.advance()? {
            true => Err(Error::unread()),
            false => Ok(()),
        }
    }
}

impl<'de> de::SeqAccess<'de> for Container<'_, 'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if !self.advance()? {
            return Ok(None);
        }
        seed.deserialize(&mut *self.decoder).map(Some)
    }
}

impl<'de> de::MapAccess<'de> for Container<'_, 'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}

/// Reads an enum that was written as a map of one entry.
pub(super) struct EnumFromMap<V>(pub(super) V);

impl<'de, V: Visitor<'de>> Visitor<'de> for EnumFromMap<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> std::result::Result<V::Value, A::Error> {
        self.0.visit_enum(MapAccessDeserializer::new(map))
    }
}

/// A variant, or a bare name or number that stands for a unit variant.
pub(super) struct Variant<'a, 'de> {
    pub(super) decoder: &'a mut Decoder<'de>,
    pub(super) tag: Tag,
}

impl<'a, 'de> Variant<'a, 'de> {
    fn contents(self) -> Result<&'a mut Decoder<'de>> {
        match self.tag {
            Tag::Variant => Ok(self.decoder),
            _ => Err(de::Error::invalid_type(
                Unexpected::UnitVariant,
                &"a variant with data",
            )),
        }
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        self.decoder.take_if(&[Tag::Variant])?;
        Ok((seed.deserialize(&mut *self.decoder)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Error;

    fn unit_variant(self) -> Result {
        match self.tag {
            Tag::Variant => <()>::deserialize(self.decoder),
            _ => Ok(()),
        }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self.contents()?)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.contents()?.deserialize_any(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, _: Names, visitor: V) -> Result<V::Value> {
        self.contents()?.deserialize_any(visitor)
    }
}
