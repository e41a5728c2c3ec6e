//! The serde deserializer, for readers that say which type they want.
//!
//! Each method first tries the tag that this type writes. Any other value is offered as JSON would
//! offer it, since many types write one thing and read another.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::SystemTime;

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, DeserializeSeed, Visitor};

use super::access::{Parts, Source};
use super::start::{Start, Variant};
use super::untyped::{key_as_text, visit_scalar};
use super::{Decoder, long_vec};
use crate::codec::error::{Error, Result};
use crate::codec::raw::{self, Run};
use crate::codec::token::{Input, Payload, Tag, text};
use crate::codec::types::{cast, is_visitor_of};

type Name = &'static str;
type Names = &'static [Name];

impl<'de> Decoder<'de> {
    /// Reads a scalar that has another tag than the reader has asked for.
    #[cold]
    fn other_scalar<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        match self.start()? {
            Start::Scalar(tag, payload) => visit_scalar(tag, payload, visitor),
            other => Err(other.unexpected(&visitor)),
        }
    }

    /// Takes a key that was written as a string, if it spells a `T`. JSON has no other keys.
    #[cold]
    fn parsed_key<T: FromStr>(&mut self) -> Option<T> {
        if !self.is_in_key {
            return None;
        }
        self.take_scalar(|token| match token {
            (Tag::Str, Payload::Bytes(bytes)) => text(bytes).ok()?.parse().ok(),
            _ => None,
        })
    }

    /// Takes an `f32` as the `f64` with the same digits, so that 0.1 stays 0.1, as it does in JSON.
    #[cold]
    fn widened_f32(&mut self) -> Option<f64> {
        self.take_scalar(|token| match token {
            (_, Payload::F32(bits)) => f32::from_bits(bits).to_string().parse().ok(),
            _ => None,
        })
    }

    /// Takes the next value, with its wrappers, if `convert` makes something of it.
    fn take_scalar<T>(&mut self, convert: impl Fn((Tag, Payload<'de>)) -> Option<T>) -> Option<T> {
        let take = |input: &mut Input<'de>| loop {
            let token = input.token().ok()?;
            if !token.0.is_wrapper() {
                return convert(token);
            }
        };
        self.input.look_ahead(take)?;
        take(&mut self.input)
    }

    #[cold]
    fn other_string<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        match self.start()? {
            Start::Scalar(Tag::RawPath, Payload::Bytes(bytes)) if is_visitor_of::<PathBuf, V>() => {
                Ok(cast(PathBuf::from(OsStr::from_bytes(bytes))))
            }
            Start::Scalar(tag, payload) => match key_as_text(payload) {
                Some(key) if self.is_in_key => visitor.visit_string(key),
                _ => visit_scalar(tag, payload, visitor),
            },
            other => Err(other.unexpected(&visitor)),
        }
    }
}

/// The one field of a newtype struct, as a sequence.
struct OnlyField<'a, 'de>(Option<&'a mut Decoder<'de>>);

impl<'de> de::SeqAccess<'de> for OnlyField<'_, 'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.0.take().map(|it| it.value(seed)).transpose()
    }
}

macro_rules! scalars {
    ($($method:ident: $tag:ident => $visit:ident,)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            if self.input.take(Tag::$tag) {
                return visitor.$visit(self.input.read()?);
            }
            match self.parsed_key() {
                Some(key) => visitor.$visit(key),
                None => self.other_scalar(visitor),
            }
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = Error;

    scalars! {
        deserialize_bool: Bool => visit_bool,
        deserialize_u8: U8 => visit_u8,
        deserialize_u16: U16 => visit_u16,
        deserialize_u32: U32 => visit_u32,
        deserialize_u64: U64 => visit_u64,
        deserialize_u128: U128 => visit_u128,
        deserialize_i8: I8 => visit_i8,
        deserialize_i16: I16 => visit_i16,
        deserialize_i32: I32 => visit_i32,
        deserialize_i64: I64 => visit_i64,
        deserialize_i128: I128 => visit_i128,
        deserialize_f32: F32 => visit_f32,
    }

    #[inline]
    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.input.take(Tag::F64) {
            return visitor.visit_f64(self.input.read()?);
        }
        match self.parsed_key().or_else(|| self.widened_f32()) {
            Some(number) => visitor.visit_f64(number),
            None => self.other_scalar(visitor),
        }
    }

    #[inline]
    fn deserialize_char<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.input.take(Tag::Char) {
            true => visitor.visit_char(self.input.read()?),
            false => self.other_string(visitor),
        }
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.untyped_value(visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.skip()?;
        visitor.visit_unit()
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        // A struct with `flatten` keeps the keys that it does not know, in the form that they have.
        match self.is_in_key && !self.input.is_at(Tag::Str) {
            true => self.untyped_value(visitor),
            false => self.deserialize_str(visitor),
        }
    }

    #[inline]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if !self.input.take(Tag::Str) {
            return self.other_string(visitor);
        }
        let bytes = self.input.bytes()?;
        self.headroom.allocate(bytes.len())?;
        visitor.visit_borrowed_str(text(bytes)?)
    }

    #[inline]
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.owned(Tag::Str)? {
            Some(Run::Borrowed(bytes)) => visitor.visit_borrowed_str(text(bytes)?),
            Some(run) => {
                let bytes = raw::numbers(run, u8::from_ne_bytes)?;
                visitor.visit_string(String::from_utf8(bytes).map_err(|_| Error::malformed())?)
            }
            None => self.other_string(visitor),
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.start()? {
            Start::Scalar(Tag::Bytes | Tag::Str, Payload::Bytes(bytes)) => {
                visitor.visit_borrowed_bytes(bytes)
            }
            Start::Seq(Source::Slice(Tag::U8Slice, bytes), _) => {
                self.headroom.allocate(bytes.len())?;
                visitor.visit_borrowed_bytes(bytes)
            }
            other => {
                let mut elements = self.open_seq(other, &visitor)?;
                let value = visitor.visit_seq(&mut elements);
                elements.close(value)
            }
        }
    }

    #[inline]
    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.owned(Tag::Bytes)? {
            Some(Run::Borrowed(bytes)) => visitor.visit_borrowed_bytes(bytes),
            Some(run) => visitor.visit_byte_buf(raw::numbers(run, u8::from_ne_bytes)?),
            None => self.deserialize_bytes(visitor),
        }
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if !self.start_option()? {
            return visitor.visit_none();
        }
        if self.input.is_at(Tag::EarlyTime) && is_visitor_of::<Option<SystemTime>, V>() {
            return self.early_time().map(Some).map(cast);
        }
        self.nested(|decoder| visitor.visit_some(decoder))
    }

    #[inline]
    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.input.take(Tag::Unit) {
            true => visitor.visit_unit(),
            false => self.other_scalar(visitor),
        }
    }

    #[inline]
    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: Name, visitor: V) -> Result<V::Value> {
        self.deserialize_unit(visitor)
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Result<V::Value> {
        if self.input.take(Tag::NewtypeStruct) {
            self.input.name()?;
            // Only this way does the reader say that its field is a `SystemTime`.
            if self.input.is_at(Tag::EarlyTime) {
                return visitor.visit_seq(OnlyField(Some(self)));
            }
        } else if name.starts_with('$') && self.input.is_at(Tag::Struct) {
            // A format's private type, such as serde_json's `RawValue`, wants back what it wrote.
            return self.deserialize_map(visitor);
        }
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let seed = self.seed.take();
        if let Some(tag) = raw::slice_for::<V>()
            && let Some(bytes) = self.owned(tag)?
        {
            return raw::into_vec(tag, bytes);
        }
        let mut elements = self.open_tagged_seq(Tag::Seq, &visitor)?;
        let value = long_vec::visit(&mut elements, visitor, seed);
        elements.close(value)
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        let mut elements = self.open_tagged_seq(Tag::Tuple, &visitor)?;
        let value = visitor.visit_seq(&mut elements);
        elements.close(value)
    }

    #[inline]
    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: Name,
        len: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(len, visitor)
    }

    #[inline]
    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let start = self.start_collection(Tag::Map)?;
        let mut entries = self.open_map(start, &visitor)?;
        let value = visitor.visit_map(&mut entries);
        entries.close(value)
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: Name,
        _: Names,
        visitor: V,
    ) -> Result<V::Value> {
        let (mut fields, is_seq) = match self.start_struct(size_of::<V::Value>())? {
            true => (Parts::open(self, Source::Values, None)?, false),
            false => self.open_other_struct(&visitor)?,
        };
        let value = match is_seq {
            true => visitor.visit_seq(&mut fields),
            false => visitor.visit_map(&mut fields),
        };
        fields.close(value)
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(self, _: Name, _: Names, visitor: V) -> Result<V::Value> {
        match self.start_enum(&visitor)? {
            Variant::Unit(name) => visitor.visit_enum(BorrowedStrDeserializer::new(name)),
            Variant::WithData(mut parts) => {
                let value = visitor.visit_enum(&mut parts);
                parts.close(value)
            }
        }
    }
}
