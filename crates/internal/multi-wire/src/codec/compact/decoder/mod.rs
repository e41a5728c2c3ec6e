//! The serde deserializer. Its input may be any bytes at all.

mod access;
mod long_vec;

use std::borrow::Cow;
use std::mem;

use serde::de::{self, Visitor};

use super::sink::BULK;
use crate::codec::depth::{Depth, MAX_DEPTH};
use crate::codec::error::{Error, Result};
use crate::codec::raw;
use crate::codec::shape::{Class, Shape};
use crate::codec::varint;
use access::{Elements, Fields, Variant};

type Name = &'static str;
type Names = &'static [Name];

pub(super) struct Decoder<'de> {
    rest: &'de [u8],
    /// The value may take it away, or borrow it for as long as the rest.
    bulk: Option<&'de mut Vec<u8>>,
    pub(super) shape: Shape,
    saw_enum: bool,
    depth: Depth,
    /// The contents of each `SelfDescribing` so far.
    #[cfg(feature = "self-describing")]
    pub(super) described: Vec<&'de [u8]>,
}

/// What stands before a string, a sequence or a map.
enum Length<'de> {
    Inline(usize),
    /// The items are in the bulk, and there are this many.
    Bulk(usize, &'de mut Vec<u8>),
}

#[inline]
fn narrow<T: TryFrom<N>, N>(number: N) -> Result<T> {
    T::try_from(number).map_err(|_| Error::malformed())
}

#[inline]
fn text(bytes: &[u8]) -> Result<&str> {
    if bytes.is_ascii() {
        // SAFETY: ASCII is UTF-8. For short strings this check is several times quicker.
        return Ok(unsafe { str::from_utf8_unchecked(bytes) });
    }
    str::from_utf8(bytes).map_err(|_| Error::malformed())
}

impl<'de> Decoder<'de> {
    #[inline]
    pub(super) fn new(bytes: &'de [u8], bulk: &'de mut Vec<u8>) -> Self {
        Self {
            rest: bytes,
            bulk: Some(bulk),
            shape: Shape::default(),
            saw_enum: false,
            depth: Depth::default(),
            #[cfg(feature = "self-describing")]
            described: Vec::new(),
        }
    }

    /// Checks that nothing is left, and gives the digest of variants if the value has one.
    #[inline]
    pub(super) fn finish(&mut self) -> Result<Option<u32>> {
        let digest = if self.saw_enum {
            Some(u32::from_le_bytes(self.take()?))
        } else {
            None
        };
        match self.rest.len() + self.bulk.as_ref().map_or(0, |bulk| bulk.len()) {
            0 => Ok(digest),
            count => Err(Error::left_over(count)),
        }
    }

    #[inline]
    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or_else(Error::malformed)?;
        self.rest = rest;
        Ok(*bytes)
    }

    #[inline]
    fn fixed<const N: usize>(&mut self, class: Class) -> Result<[u8; N]> {
        self.shape.push(class);
        self.take()
    }

    #[inline]
    fn flag(&mut self, class: Class) -> Result<bool> {
        match self.fixed(class)? {
            [byte @ (0 | 1)] => Ok(byte == 1),
            _ => Err(Error::malformed()),
        }
    }

    #[inline]
    fn unsigned<T: TryFrom<u64>>(&mut self, class: Class) -> Result<T> {
        self.shape.push(class);
        narrow(varint::read(&mut self.rest)?)
    }

    #[inline]
    fn signed<T: TryFrom<i64>>(&mut self) -> Result<T> {
        narrow(varint::unzigzag(self.unsigned(Class::Signed)?))
    }

    fn wide(&mut self, class: Class) -> Result<u128> {
        self.shape.push(class);
        varint::read_wide(&mut self.rest)
    }

    fn char(&mut self) -> Result<char> {
        self.shape.push(Class::Char);
        let parsed = text(self.borrowed()?)?.parse();
        parsed.map_err(|_| Error::malformed())
    }

    #[inline]
    fn length(&mut self) -> Result<Length<'de>> {
        match *self.rest {
            [short @ ..0x80, ref rest @ ..] => {
                self.rest = rest;
                Ok(Length::Inline(short.into()))
            }
            _ => self.long_length(),
        }
    }

    fn long_length(&mut self) -> Result<Length<'de>> {
        let [marker @ (0x81 | 0x84 | 0x88), 0, ref rest @ ..] = *self.rest else {
            return narrow(varint::read(&mut self.rest)?).map(Length::Inline);
        };
        self.rest = rest;
        let bulk = self.bulk.take().filter(|bulk| bulk.len() >= BULK);
        let bulk = bulk.ok_or_else(Error::malformed)?;
        Ok(Length::Bulk(bulk.len() / usize::from(marker & 0x7f), bulk))
    }

    #[inline]
    fn inline(&mut self, len: usize) -> Result<&'de [u8]> {
        self.rest.split_off(..len).ok_or_else(Error::malformed)
    }

    /// A count and that many items of `width` bytes, for a reader that would own them.
    #[inline]
    fn owned(&mut self, width: usize) -> Result<Cow<'de, [u8]>> {
        match self.length()? {
            Length::Inline(count) => self.inline(count.saturating_mul(width)).map(Cow::Borrowed),
            Length::Bulk(count, bulk) if count * width == bulk.len() => Ok(mem::take(bulk).into()),
            Length::Bulk(..) => Err(Error::malformed()),
        }
    }

    /// A count and that many bytes, for a reader that may need to borrow them.
    #[inline]
    fn borrowed(&mut self) -> Result<&'de [u8]> {
        match self.length()? {
            Length::Inline(count) => self.inline(count),
            Length::Bulk(count, bulk) if count == bulk.len() => Ok(bulk),
            Length::Bulk(..) => Err(Error::malformed()),
        }
    }

    #[cfg(feature = "self-describing")]
    fn described(&mut self) -> Result<&'de [u8]> {
        self.shape.push(Class::Bytes);
        let bytes = self.borrowed()?;
        self.described.push(bytes);
        Ok(bytes)
    }

    /// Reads the `Vec` that [`raw::vec_of`] has found `T` to be.
    #[inline]
    fn raw_vec<T>(&mut self, (width, class): (usize, Class)) -> Result<T> {
        let bytes = self.owned(width)?;
        self.shape.push_seq(class, bytes.len() / width);
        Ok(raw::into_vec(bytes))
    }

    #[inline]
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth.descend(MAX_DEPTH)?;
        let value = read(self);
        self.depth.ascend();
        value
    }

    /// Starts a sequence or a map, and gives its length. If it is in the bulk, that becomes the
    /// input, and the second result is the input to go back to.
    #[inline]
    fn open(&mut self, class: Class) -> Result<(usize, Option<&'de [u8]>)> {
        self.shape.push(class);
        let opened = match self.length()? {
            Length::Inline(count) if count > self.rest.len() => return Err(Error::malformed()),
            Length::Inline(count) => (count, None),
            Length::Bulk(count, bulk) => (count, Some(mem::replace(&mut self.rest, bulk))),
        };
        self.depth.descend(MAX_DEPTH)?;
        Ok(opened)
    }

    /// Ends what [`open`](Self::open) started, of which `left` elements were not read.
    #[inline]
    fn close(&mut self, left: usize, body: Option<&'de [u8]>) -> bool {
        self.depth.ascend();
        let unread = body.map_or(0, |body| mem::replace(&mut self.rest, body).len());
        left == 0 && unread == 0
    }

    /// Reads a sequence or a map.
    #[inline]
    fn elements<T>(
        &mut self,
        class: Class,
        visit: impl FnOnce(&mut Elements<'_, 'de>) -> Result<T>,
    ) -> Result<T> {
        let (left, body) = self.open(class)?;
        let mut elements = Elements {
            decoder: self,
            left,
        };
        let value = visit(&mut elements);
        if !elements.decoder.close(elements.left, body) && value.is_ok() {
            return Err(Error::malformed());
        }
        value
    }

    /// Reads the fields of a type that may want up to `known`, a count that includes aliases.
    #[inline]
    fn fields<V: Visitor<'de>>(
        &mut self,
        name: Name,
        known: usize,
        visitor: V,
    ) -> Result<V::Value> {
        let mut fields = self.open_fields(name, known)?;
        let value = visitor.visit_seq(&mut fields);
        fields.decoder.depth.ascend();
        if fields.left != 0 && value.is_ok() {
            return Err(Error::field_count(name));
        }
        value
    }

    #[inline]
    fn open_fields(&mut self, name: Name, known: usize) -> Result<Fields<'_, 'de>> {
        let sent = self.unsigned(Class::Fields)?;
        if sent > known {
            return Err(Error::field_count(name));
        }
        self.depth.descend(MAX_DEPTH)?;
        Ok(Fields {
            decoder: self,
            name,
            left: sent,
            short: sent < known,
        })
    }
}

macro_rules! scalars {
    ($this:ident; $($method:ident => $visit:ident($value:expr),)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>($this, visitor: V) -> Result<V::Value> {
            visitor.$visit($value)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = Error;

    scalars! { self;
        deserialize_bool => visit_bool(self.flag(Class::Bool)?),
        deserialize_char => visit_char(self.char()?),
        deserialize_u8 => visit_u8(u8::from_ne_bytes(self.fixed(Class::U8)?)),
        deserialize_i8 => visit_i8(i8::from_ne_bytes(self.fixed(Class::I8)?)),
        deserialize_f32 => visit_f32(f32::from_ne_bytes(self.fixed(Class::F32)?)),
        deserialize_f64 => visit_f64(f64::from_ne_bytes(self.fixed(Class::F64)?)),
        deserialize_u16 => visit_u16(self.unsigned(Class::Unsigned)?),
        deserialize_u32 => visit_u32(self.unsigned(Class::Unsigned)?),
        deserialize_u64 => visit_u64(self.unsigned(Class::Unsigned)?),
        deserialize_u128 => visit_u128(self.wide(Class::Unsigned)?),
        deserialize_i16 => visit_i16(self.signed()?),
        deserialize_i32 => visit_i32(self.signed()?),
        deserialize_i64 => visit_i64(self.signed()?),
        deserialize_i128 => visit_i128(varint::unzigzag_wide(self.wide(Class::Signed)?)),
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        Err(Error::needs_names())
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    #[inline]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.shape.push(Class::Text);
        visitor.visit_borrowed_str(text(self.borrowed()?)?)
    }

    #[inline]
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.shape.push(Class::Text);
        match self.owned(1)? {
            Cow::Borrowed(bytes) => visitor.visit_borrowed_str(text(bytes)?),
            Cow::Owned(bytes) => {
                visitor.visit_string(String::from_utf8(bytes).map_err(|_| Error::malformed())?)
            }
        }
    }

    #[inline]
    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.shape.push(Class::Bytes);
        visitor.visit_borrowed_bytes(self.borrowed()?)
    }

    #[inline]
    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.shape.push(Class::Bytes);
        match self.owned(1)? {
            Cow::Borrowed(bytes) => visitor.visit_borrowed_bytes(bytes),
            Cow::Owned(bytes) => visitor.visit_byte_buf(bytes),
        }
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.flag(Class::Option)? {
            self.nested(|decoder| visitor.visit_some(decoder))
        } else {
            visitor.visit_none()
        }
    }

    #[inline]
    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: Name, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: Name,
        visitor: V,
    ) -> Result<V::Value> {
        #[cfg(feature = "self-describing")]
        if _name == crate::codec::self_describing::NAME {
            return visitor.visit_borrowed_bytes(self.described()?);
        }
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if let Some(numbers) = raw::vec_of::<V>() {
            return self.raw_vec(numbers);
        }
        self.elements(Class::Seq, |elements| {
            if elements.left >= long_vec::LONG && raw::is_vec_visitor::<V>() {
                return long_vec::visit(elements, visitor);
            }
            visitor.visit_seq(elements)
        })
    }

    #[inline]
    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.elements(Class::Map, |elements| visitor.visit_map(elements))
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value> {
        // Some types ask for a tuple of the greatest length that they could have, and stop early.
        self.nested(|decoder| {
            visitor.visit_seq(Fields {
                decoder,
                name: "tuple",
                left: len,
                short: false,
            })
        })
    }

    #[inline]
    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: Name,
        len: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.fields(name, len, visitor)
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: Name,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value> {
        self.fields(name, fields.len(), visitor)
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: Name,
        _: Names,
        visitor: V,
    ) -> Result<V::Value> {
        self.saw_enum = true;
        visitor.visit_enum(Variant {
            decoder: self,
            name,
        })
    }
}
