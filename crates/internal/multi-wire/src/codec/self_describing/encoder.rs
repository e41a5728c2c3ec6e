//! The serde serializer.

use serde::ser::{self, Serialize};

use super::token::{Label, Tag};
use crate::codec::depth::Depth;
use crate::codec::error::{Error, Result};
use crate::codec::{raw, varint};

type Name = &'static str;

pub(super) fn encode<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    let mut encoder = Encoder::default();
    value.serialize(&mut encoder)?;
    Ok(encoder.out)
}

#[derive(Default)]
struct Encoder {
    out: Vec<u8>,
    depth: Depth,
}

impl Encoder {
    fn tagged(&mut self, tag: Tag, payload: &[u8]) -> Result {
        self.out.push(tag as u8);
        self.out.extend_from_slice(payload);
        Ok(())
    }

    fn number(&mut self, tag: Tag, value: u128) -> Result {
        self.out.push(tag as u8);
        varint::write_wide(value, |byte| {
            self.out.push(byte);
            Ok(())
        })
    }

    fn counted(&mut self, tag: Tag, bytes: &[u8]) -> Result {
        self.number(tag, bytes.len() as u128)?;
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    fn named(&mut self, tag: Tag, name: Name) -> Result {
        self.tagged(tag, &Label::default().with(name).0.to_le_bytes())
    }

    fn variant(&mut self, tag: Tag, name: Name, variant: Name) -> Result {
        self.named(tag, name)?;
        self.counted(Tag::Str, variant.as_bytes())
    }

    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.depth.descend(u32::MAX)?;
        value.serialize(&mut *self)?;
        self.depth.ascend();
        Ok(())
    }

    fn open(&mut self, tag: Tag, name: Option<Name>) -> Result<Compound<'_>> {
        self.depth.descend(u32::MAX)?;
        let label_at = self.out.len() + 1;
        match name {
            Some(name) => self.named(tag, name)?,
            None => self.tagged(tag, &[])?,
        }
        Ok(Compound {
            encoder: self,
            label_at,
        })
    }
}

macro_rules! scalars {
    ($($method:ident($($value:ident: $type:ty),*) => $write:ident($tag:expr, $wire:expr),)*) => {$(
        fn $method(self $(, $value: $type)*) -> Result {
            self.$write($tag, $wire)
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Encoder {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    scalars! {
        serialize_unit() => tagged(Tag::Unit, &[]),
        serialize_none() => tagged(Tag::None, &[]),
        serialize_bool(value: bool) => tagged(if value { Tag::True } else { Tag::False }, &[]),
        serialize_u8(value: u8) => number(Tag::U8, value.into()),
        serialize_u16(value: u16) => number(Tag::U16, value.into()),
        serialize_u32(value: u32) => number(Tag::U32, value.into()),
        serialize_u64(value: u64) => number(Tag::U64, value.into()),
        serialize_u128(value: u128) => number(Tag::U128, value),
        serialize_i8(value: i8) => number(Tag::I8, varint::zigzag_wide(value.into())),
        serialize_i16(value: i16) => number(Tag::I16, varint::zigzag_wide(value.into())),
        serialize_i32(value: i32) => number(Tag::I32, varint::zigzag_wide(value.into())),
        serialize_i64(value: i64) => number(Tag::I64, varint::zigzag_wide(value.into())),
        serialize_i128(value: i128) => number(Tag::I128, varint::zigzag_wide(value)),
        serialize_f32(value: f32) => tagged(Tag::F32, &value.to_le_bytes()),
        serialize_f64(value: f64) => tagged(Tag::F64, &value.to_le_bytes()),
        serialize_char(value: char) => counted(Tag::Char, value.encode_utf8(&mut [0; 4]).as_bytes()),
        serialize_str(value: &str) => counted(Tag::Str, value.as_bytes()),
        serialize_bytes(value: &[u8]) => counted(Tag::Bytes, value),
        serialize_unit_struct(name: Name) => named(Tag::UnitStruct, name),
    }

    /// Serde replays buffered content as human-readable whatever the format said, so a type such as
    /// `IpAddr` survives `flatten` only if it was written that way.
    fn is_human_readable(&self) -> bool {
        true
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result {
        let iter = items.into_iter();
        if let Some(slice) = raw::as_slice(&iter).filter(|slice| slice.width == 1) {
            return self.counted(Tag::ByteSeq, slice.bytes);
        }
        let seq = self.open(Tag::Seq, None)?;
        for item in iter {
            item.serialize(&mut *seq.encoder)?;
        }
        seq.close()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.tagged(Tag::Some, &[])?;
        self.nested(value)
    }

    fn serialize_unit_variant(self, name: Name, _: u32, variant: Name) -> Result {
        self.variant(Tag::UnitVariant, name, variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Result {
        self.named(Tag::NewtypeStruct, name)?;
        self.nested(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Name,
        _: u32,
        variant: Name,
        value: &T,
    ) -> Result {
        self.variant(Tag::Variant, name, variant)?;
        self.nested(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound<'a>> {
        self.open(Tag::Seq, None)
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound<'a>> {
        self.open(Tag::Tuple, None)
    }

    fn serialize_tuple_struct(self, name: Name, _: usize) -> Result<Compound<'a>> {
        self.open(Tag::TupleStruct, Some(name))
    }

    fn serialize_tuple_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        _: usize,
    ) -> Result<Compound<'a>> {
        self.variant(Tag::Variant, name, variant)?;
        self.open(Tag::Tuple, None)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound<'a>> {
        self.open(Tag::Map, None)
    }

    fn serialize_struct(self, name: Name, _: usize) -> Result<Compound<'a>> {
        self.open(Tag::Struct, Some(name))
    }

    fn serialize_struct_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        _: usize,
    ) -> Result<Compound<'a>> {
        self.variant(Tag::Variant, name, variant)?;
        self.open(Tag::Struct, Some(variant))
    }
}

/// The elements, entries or fields of one value.
struct Compound<'a> {
    encoder: &'a mut Encoder,
    /// Where a struct's label is.
    label_at: usize,
}

impl Compound<'_> {
    fn add_to_label(&mut self, field: Name) {
        let bytes = &mut self.encoder.out[self.label_at..][..2];
        let label = Label(u16::from_le_bytes([bytes[0], bytes[1]])).with(field);
        bytes.copy_from_slice(&label.0.to_le_bytes());
    }

    fn close(self) -> Result {
        self.encoder.depth.ascend();
        self.encoder.tagged(Tag::End, &[])
    }
}

macro_rules! unnamed {
    ($trait:ident: $($method:ident),*) => {
        impl ser::$trait for Compound<'_> {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
                value.serialize(&mut *self.encoder)
            })*

            fn end(self) -> Result {
                self.close()
            }
        }
    };
}

macro_rules! named {
    ($trait:ident) => {
        impl ser::$trait for Compound<'_> {
            type Ok = ();
            type Error = Error;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, field: Name, value: &T) -> Result {
                self.add_to_label(field);
                self.encoder.counted(Tag::Str, field.as_bytes())?;
                value.serialize(&mut *self.encoder)
            }

            fn skip_field(&mut self, field: Name) -> Result {
                self.add_to_label(field);
                Ok(())
            }

            fn end(self) -> Result {
                self.close()
            }
        }
    };
}

unnamed!(SerializeSeq: serialize_element);
unnamed!(SerializeTuple: serialize_element);
unnamed!(SerializeTupleStruct: serialize_field);
unnamed!(SerializeTupleVariant: serialize_field);
unnamed!(SerializeMap: serialize_key, serialize_value);
named!(SerializeStruct);
named!(SerializeStructVariant);
