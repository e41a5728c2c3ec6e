//! The serde deserializer. Its input may be any bytes at all.

mod access;

use std::any::type_name;
use std::mem;

use serde::de::value::SeqDeserializer;
use serde::de::{self, DeserializeOwned, Visitor};

use super::token::{self, Payload, Tag, corrupt};
use crate::codec::depth::Depth;
use crate::codec::error::{Error, Result};
use crate::stack;
use access::{Container, EnumFromMap, Variant};

type Name = &'static str;
type Names = &'static [Name];

/// How deep maps and sequences may nest. It is lower than the compact format's limit, because types
/// that buffer use far more stack per level.
const MAX_CONTAINERS: u32 = 255;

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let mut decoder = Decoder {
        rest: bytes,
        ..Decoder::default()
    };
    let value = T::deserialize(&mut decoder)?;
    match decoder.rest {
        [] => Ok(value),
        _ => Err(Error::unread()),
    }
}

#[derive(Default)]
struct Decoder<'de> {
    rest: &'de [u8],
    depth: Depth,
    containers: u32,
    /// While serde fills a buffer, the stack that was left when it began.
    left_for_replay: Option<usize>,
    /// The most stack that a finished part of the present container will take to replay.
    replay: usize,
}

/// Whether `T` is, or holds, serde's buffer.
fn is_buffer<T>() -> bool {
    let name = type_name::<T>();
    name.contains("::content::Content") && name.contains("serde")
}

impl<'de> Decoder<'de> {
    /// Passes over what a reader need not ask for, and gives the next tag. An option stays if it
    /// could be taken for `None` without its tag.
    fn unwrap(&mut self, options: bool) -> Result<Tag> {
        loop {
            let tag = token::peek(self.rest)?;
            if !(tag == Tag::NewtypeStruct || tag == Tag::Some && options && !self.wraps_null()?) {
                return Ok(tag);
            }
            token::next(&mut self.rest)?;
        }
    }

    fn wraps_null(&self) -> Result<bool> {
        let mut rest = self.rest;
        // A longer chain keeps its tags too, so that looking ahead takes constant time.
        for _ in 0..16 {
            match token::next(&mut rest)?.0 {
                Tag::Some | Tag::NewtypeStruct => {}
                tag => return Ok(matches!(tag, Tag::None | Tag::Unit | Tag::UnitStruct)),
            }
        }
        Ok(true)
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth.descend(u32::MAX)?;
        let value = read(self);
        self.depth.ascend();
        value
    }

    /// It is kept out of line, so that its callers' frames stay small.
    #[inline(never)]
    fn container<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        let mut parts = self.open(is_buffer::<V::Value>())?;
        let value = match parts.tag {
            Tag::Map | Tag::Struct | Tag::Variant => visitor.visit_map(&mut parts),
            _ => visitor.visit_seq(&mut parts),
        };
        match parts.close() {
            Err(error) if value.is_ok() => Err(error),
            _ => value,
        }
    }

    fn open(&mut self, buffers: bool) -> Result<Container<'_, 'de>> {
        if self.containers >= MAX_CONTAINERS {
            return Err(Error::too_deep(MAX_CONTAINERS));
        }
        let (tag, _) = token::next(&mut self.rest)?;
        self.depth.descend(u32::MAX)?;
        self.containers += 1;
        let starts_buffer = buffers && self.left_for_replay.is_none();
        if starts_buffer {
            self.left_for_replay = stack::left();
        }
        Ok(Container {
            sibling_replay: mem::take(&mut self.replay),
            decoder: self,
            tag,
            count: 0,
            ended: false,
            starts_buffer,
        })
    }

    /// Goes down into an enum and gives its tag, unless it was written as a map.
    fn open_variant(&mut self) -> Result<Option<Tag>> {
        match self.unwrap(true)? {
            Tag::Map | Tag::Struct => Ok(None),
            tag => self.depth.descend(u32::MAX).map(|()| Some(tag)),
        }
    }

    #[inline(never)]
    fn scalar<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        match token::next(&mut self.rest)? {
            (Tag::Unit | Tag::None | Tag::UnitStruct, _) => visitor.visit_unit(),
            (tag @ (Tag::False | Tag::True), _) => visitor.visit_bool(tag == Tag::True),
            (Tag::UnitVariant, _) => visitor.visit_borrowed_str(self.text()?),
            (Tag::Bytes, Payload::Bytes(bytes)) => visitor.visit_borrowed_bytes(bytes),
            (Tag::ByteSeq, Payload::Bytes(bytes)) => visit_each(bytes, visitor),
            (_, Payload::Bytes(bytes)) => visitor.visit_borrowed_str(utf8(bytes)?),
            (_, Payload::Unsigned(number)) => visit_unsigned(number, visitor),
            (_, Payload::Signed(number)) => visit_signed(number, visitor),
            (_, Payload::F32(number)) => visitor.visit_f32(number),
            (_, Payload::F64(number)) => visitor.visit_f64(number),
            _ => Err(corrupt()),
        }
    }

    fn wide<T: TryFrom<u128> + TryFrom<i128>>(&mut self) -> Result<T> {
        self.unwrap(true)?;
        let number = match token::next(&mut self.rest)?.1 {
            Payload::Unsigned(number) => T::try_from(number).ok(),
            Payload::Signed(number) => T::try_from(number).ok(),
            _ => None,
        };
        number.ok_or_else(|| de::Error::custom(format_args!("expected {}", type_name::<T>())))
    }

    fn text(&mut self) -> Result<&'de str> {
        match token::next(&mut self.rest)? {
            (Tag::Str, Payload::Bytes(bytes)) => utf8(bytes),
            _ => Err(corrupt()),
        }
    }

    /// Takes the next item if it has one of these tags.
    fn take_if(&mut self, tags: &[Tag]) -> Result<Option<Payload<'de>>> {
        if !tags.contains(&self.unwrap(true)?) {
            return Ok(None);
        }
        Ok(Some(token::next(&mut self.rest)?.1))
    }
}

fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| corrupt())
}

fn visit_each<'de, V: Visitor<'de>>(bytes: &[u8], visitor: V) -> Result<V::Value> {
    de::Deserializer::deserialize_any(SeqDeserializer::new(bytes.iter().copied()), visitor)
}

/// A number is offered as the smallest type that holds it, which every larger one accepts.
fn visit_unsigned<'de, V: Visitor<'de>>(number: u128, visitor: V) -> Result<V::Value> {
    match u128::BITS - number.leading_zeros() {
        ..=8 => visitor.visit_u8(number as u8),
        9..=16 => visitor.visit_u16(number as u16),
        17..=32 => visitor.visit_u32(number as u32),
        33..=64 => visitor.visit_u64(number as u64),
        _ => visitor.visit_u128(number),
    }
}

fn visit_signed<'de, V: Visitor<'de>>(number: i128, visitor: V) -> Result<V::Value> {
    match i128::BITS - number.leading_ones() {
        ..8 => visitor.visit_i8(number as i8),
        8..16 => visitor.visit_i16(number as i16),
        16..32 => visitor.visit_i32(number as i32),
        32..64 => visitor.visit_i64(number as i64),
        64..128 => visitor.visit_i128(number),
        _ => visit_unsigned(number as u128, visitor),
    }
}

macro_rules! sequences {
    ($($method:ident($($type:ty),*)),*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $type,)* visitor: V) -> Result<V::Value> {
            match self.take_if(&[Tag::Bytes]) {
                Ok(Some(Payload::Bytes(bytes))) => visit_each(bytes, visitor),
                _ => self.deserialize_any(visitor),
            }
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = Error;

    fn is_human_readable(&self) -> bool {
        true
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.unwrap(true)? {
            Tag::Some => self.deserialize_option(visitor),
            Tag::Seq | Tag::Tuple | Tag::TupleStruct | Tag::Map | Tag::Struct | Tag::Variant => {
                self.container(visitor)
            }
            _ => self.scalar(visitor),
        }
    }

    serde::forward_to_deserialize_any! {
        bool u8 u16 u32 u64 i8 i16 i32 i64 f32 f64 char str string bytes byte_buf unit unit_struct
        map identifier ignored_any
    }

    sequences! {
        deserialize_seq(), deserialize_tuple(usize), deserialize_tuple_struct(Name, usize),
        deserialize_struct(Name, Names)
    }

    fn deserialize_u128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u128(self.wide()?)
    }

    fn deserialize_i128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_i128(self.wide()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let tag = self.unwrap(false)?;
        if matches!(tag, Tag::None | Tag::Unit | Tag::Some) {
            self.rest = &self.rest[1..];
        }
        match tag {
            Tag::None | Tag::Unit => visitor.visit_none(),
            _ => self.nested(|decoder| visitor.visit_some(decoder)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: Name, visitor: V) -> Result<V::Value> {
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: Name, _: Names, visitor: V) -> Result<V::Value> {
        let Some(tag) = self.open_variant()? else {
            return self.container(EnumFromMap(visitor));
        };
        let value = visitor.visit_enum(Variant { decoder: self, tag });
        self.depth.ascend();
        value
    }
}
