//! The serde deserializer. Its input may be any bytes at all.

mod access;

use serde::de::{self, Deserialize, Visitor};

use super::{BULK, Fault, MAX_DEPTH, Problem};
use access::{Elements, Fields, Variant};

type Name = &'static str;
type Names = &'static [Name];

pub(super) struct Decoder<'de> {
    rest: &'de [u8],
    bulk: Option<Vec<u8>>,
    saw_enum: bool,
    depth: u32,
}

/// The contents of a string or byte string.
enum Contents<'de> {
    Inline(&'de [u8]),
    Bulk(Vec<u8>),
}

fn malformed<E>(_: E) -> Fault {
    Problem::Malformed.into()
}

impl<'de> Decoder<'de> {
    #[inline]
    pub(super) fn new(bytes: &'de [u8], bulk: Option<Vec<u8>>) -> Self {
        Self {
            rest: bytes,
            bulk,
            saw_enum: false,
            depth: 0,
        }
    }

    /// Checks that nothing is left, and gives the digest of variants if the value has one.
    #[inline]
    pub(super) fn finish(&mut self) -> Result<Option<u32>, Fault> {
        let digest = if self.saw_enum {
            Some(u32::from_le_bytes(self.scalar()?))
        } else {
            None
        };
        match self.rest.len() + self.bulk.as_ref().map_or(0, Vec::len) {
            0 => Ok(digest),
            count => Err(Problem::LeftOver(count).into()),
        }
    }

    #[inline]
    fn scalar<T: Deserialize<'de>>(&mut self) -> Result<T, Fault> {
        let (value, rest) = postcard::take_from_bytes(self.rest).map_err(malformed)?;
        self.rest = rest;
        Ok(value)
    }

    #[inline]
    fn contents(&mut self) -> Result<Contents<'de>, Fault> {
        let len: usize = self.scalar()?;
        match self.bulk.take_if(|_| len >= BULK) {
            Some(bulk) if bulk.len() == len => Ok(Contents::Bulk(bulk)),
            Some(_) => Err(Problem::Malformed.into()),
            None => Ok(Contents::Inline(
                self.rest.split_off(..len).ok_or(Problem::Malformed)?,
            )),
        }
    }

    #[inline]
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Fault>) -> Result<T, Fault> {
        if self.depth >= MAX_DEPTH {
            return Err(Problem::TooDeep.into());
        }
        self.depth += 1;
        let value = read(self);
        self.depth -= 1;
        value
    }

    /// Reads a sequence or a map.
    #[inline]
    fn elements<T>(
        &mut self,
        visit: impl FnOnce(&mut Elements<'_, 'de>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let left: usize = self.scalar()?;
        if left > self.rest.len() {
            return Err(Problem::Malformed.into());
        }
        self.nested(|decoder| {
            let mut elements = Elements { decoder, left };
            let value = visit(&mut elements)?;
            match elements.left {
                0 => Ok(value),
                _ => Err(Problem::Malformed.into()),
            }
        })
    }

    /// Reads `sent` fields of a type that may want up to `known`, a count that includes aliases.
    #[inline]
    fn fields<V: Visitor<'de>>(
        &mut self,
        name: Name,
        sent: usize,
        known: usize,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        if sent > known {
            return Err(Problem::FieldCount(name).into());
        }
        self.nested(|decoder| {
            let mut fields = Fields {
                decoder,
                name,
                left: sent,
                short: sent < known,
            };
            let value = visitor.visit_seq(&mut fields)?;
            match fields.left {
                0 => Ok(value),
                _ => Err(Problem::FieldCount(name).into()),
            }
        })
    }
}

macro_rules! scalars {
    ($($method:ident => $visit:ident),*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
            visitor.$visit(self.scalar()?)
        }
    )*};
}

macro_rules! forward {
    ($($method:ident => $to:ident),*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
            self.$to(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = Fault;

    scalars! {
        deserialize_bool => visit_bool, deserialize_char => visit_char,
        deserialize_f32 => visit_f32, deserialize_f64 => visit_f64,
        deserialize_i8 => visit_i8, deserialize_i16 => visit_i16, deserialize_i32 => visit_i32,
        deserialize_i64 => visit_i64, deserialize_i128 => visit_i128,
        deserialize_u8 => visit_u8, deserialize_u16 => visit_u16, deserialize_u32 => visit_u32,
        deserialize_u64 => visit_u64, deserialize_u128 => visit_u128
    }

    forward! {
        deserialize_identifier => deserialize_any, deserialize_ignored_any => deserialize_any,
        deserialize_string => deserialize_str, deserialize_byte_buf => deserialize_bytes
    }

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Fault> {
        Err(Problem::NeedsNames.into())
    }

    #[inline]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.contents()? {
            Contents::Inline(bytes) => {
                visitor.visit_borrowed_str(str::from_utf8(bytes).map_err(malformed)?)
            }
            Contents::Bulk(bytes) => {
                visitor.visit_string(String::from_utf8(bytes).map_err(malformed)?)
            }
        }
    }

    #[inline]
    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.contents()? {
            Contents::Inline(bytes) => visitor.visit_borrowed_bytes(bytes),
            Contents::Bulk(bytes) => visitor.visit_byte_buf(bytes),
        }
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        if self.scalar()? {
            self.nested(|decoder| visitor.visit_some(decoder))
        } else {
            visitor.visit_none()
        }
    }

    #[inline]
    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: Name,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: Name,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.elements(|elements| visitor.visit_seq(elements))
    }

    #[inline]
    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.elements(|elements| visitor.visit_map(elements))
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Fault> {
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
    ) -> Result<V::Value, Fault> {
        let sent = self.scalar()?;
        self.fields(name, sent, len, visitor)
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: Name,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.deserialize_tuple_struct(name, fields.len(), visitor)
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: Name,
        _: Names,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.saw_enum = true;
        visitor.visit_enum(Variant {
            decoder: self,
            name,
        })
    }
}
