//! The serde serializer.

use std::mem;

use serde::ser::{self, Serialize};

use super::sink::Sink;
use crate::codec::depth::{Depth, MAX_DEPTH};
use crate::codec::error::{Error, Result};
use crate::codec::raw;
use crate::codec::shape::{Class, Shape};
use crate::codec::varint;

pub(super) struct Encoder<S> {
    pub(super) sink: S,
    pub(super) shape: Shape,
    /// The digest of the enum variants so far. It is a sum, because a hash map may come back in
    /// another order.
    pub(super) variants: Option<u32>,
    /// Whether there has been a collection that may do so.
    pub(super) unordered: bool,
    /// How many of those it is inside. The bulk is never taken from one, so that it is the same
    /// item in every copy of the value.
    open_unordered: u32,
    depth: Depth,
}

impl<S: Sink> Encoder<S> {
    #[inline]
    pub(super) fn new(sink: S) -> Self {
        Self {
            sink,
            shape: Shape::default(),
            variants: None,
            unordered: false,
            open_unordered: 0,
            depth: Depth::default(),
        }
    }

    /// Writes a value and the digest of its variants.
    #[inline]
    pub(super) fn whole<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        value.serialize(&mut *self)?;
        match self.variants {
            Some(digest) => self.sink.put(digest.to_le_bytes()),
            None => Ok(()),
        }
    }

    #[inline]
    fn fixed<const N: usize>(&mut self, class: Class, bytes: [u8; N]) -> Result {
        self.shape.push(class);
        self.sink.put(bytes)
    }

    #[inline]
    fn varint(&mut self, class: Class, value: u64) -> Result {
        self.shape.push(class);
        self.sink.put_varint(value)
    }

    fn wide(&mut self, class: Class, value: u128) -> Result {
        self.shape.push(class);
        varint::write_wide(value, |byte| self.sink.put([byte]))
    }

    #[inline]
    fn counted(&mut self, class: Class, bytes: &[u8]) -> Result {
        self.shape.push(class);
        self.sink.put_counted(bytes, 1, self.open_unordered == 0)
    }

    /// Writes what `iter` has left at once, if it is a slice of raw numbers.
    #[inline]
    fn raw_slice<I>(&mut self, iter: &I) -> Option<Result> {
        let slice = raw::as_slice(iter)?;
        self.shape
            .push_seq(slice.class, slice.bytes.len() / slice.width);
        Some(self.depth.descend(MAX_DEPTH).and_then(|()| {
            self.depth.ascend();
            self.sink
                .put_counted(slice.bytes, slice.width, self.open_unordered == 0)
        }))
    }

    #[inline]
    fn variant(&mut self, index: u32, name: &str) -> Result {
        let seed = (u64::from(index) << 32 | name.len() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = ((seed ^ seed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32) as u32;
        self.variants = Some(self.variants.unwrap_or(0).wrapping_add(hash));
        self.varint(Class::Variant, index.into())
    }

    #[inline]
    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.depth.descend(MAX_DEPTH)?;
        value.serialize(&mut *self)?;
        self.depth.ascend();
        Ok(())
    }

    #[inline]
    fn compound(&mut self, left: usize) -> Result<Compound<'_, S>> {
        self.depth.descend(MAX_DEPTH)?;
        Ok(Compound {
            encoder: self,
            left,
            unordered: false,
        })
    }

    #[inline]
    fn counted_compound(&mut self, class: Class, len: usize) -> Result<Compound<'_, S>> {
        self.varint(class, len as u64)?;
        self.compound(len)
    }

    /// Starts a sequence or a map.
    #[inline]
    fn collection(
        &mut self,
        class: Class,
        len: Option<usize>,
        ordered: bool,
    ) -> Result<Compound<'_, S>> {
        let len = len.ok_or_else(Error::unknown_length)?;
        let unordered = !ordered && len > 1;
        self.unordered |= unordered;
        self.open_unordered += u32::from(unordered);
        let compound = self.counted_compound(class, len)?;
        Ok(Compound {
            unordered,
            ..compound
        })
    }
}

#[inline]
fn exact_len(iter: &impl Iterator) -> Option<usize> {
    let (least, most) = iter.size_hint();
    most.filter(|&most| most == least)
}

macro_rules! scalars {
    ($($method:ident($value:ident: $type:ty) => $write:ident($class:ident, $wire:expr),)*) => {$(
        #[inline]
        fn $method(self, $value: $type) -> Result {
            self.$write(Class::$class, $wire)
        }
    )*};
}

type Name = &'static str;

impl<'a, S: Sink> ser::Serializer for &'a mut Encoder<S> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Compound<'a, S>;
    type SerializeTuple = Compound<'a, S>;
    type SerializeTupleStruct = Compound<'a, S>;
    type SerializeTupleVariant = Compound<'a, S>;
    type SerializeMap = Compound<'a, S>;
    type SerializeStruct = Compound<'a, S>;
    type SerializeStructVariant = Compound<'a, S>;

    scalars! {
        serialize_bool(value: bool) => fixed(Bool, [value.into()]),
        serialize_u8(value: u8) => fixed(U8, [value]),
        serialize_i8(value: i8) => fixed(I8, value.to_ne_bytes()),
        serialize_f32(value: f32) => fixed(F32, value.to_ne_bytes()),
        serialize_f64(value: f64) => fixed(F64, value.to_ne_bytes()),
        serialize_u16(value: u16) => varint(Unsigned, value.into()),
        serialize_u32(value: u32) => varint(Unsigned, value.into()),
        serialize_u64(value: u64) => varint(Unsigned, value),
        serialize_u128(value: u128) => wide(Unsigned, value),
        serialize_i16(value: i16) => varint(Signed, varint::zigzag(value.into())),
        serialize_i32(value: i32) => varint(Signed, varint::zigzag(value.into())),
        serialize_i64(value: i64) => varint(Signed, varint::zigzag(value)),
        serialize_i128(value: i128) => wide(Signed, varint::zigzag_wide(value)),
        serialize_char(value: char) => counted(Char, value.encode_utf8(&mut [0; 4]).as_bytes()),
        serialize_str(value: &str) => counted(Text, value.as_bytes()),
        serialize_bytes(value: &[u8]) => counted(Bytes, value),
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        false
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result {
        let iter = items.into_iter();
        if let Some(result) = self.raw_slice(&iter) {
            return result;
        }
        let ordered = raw::is_ordered::<I::IntoIter>();
        let mut seq = self.collection(Class::Seq, exact_len(&iter), ordered)?;
        for item in iter {
            seq.element(&item)?;
        }
        seq.finish()
    }

    #[inline]
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        entries: I,
    ) -> Result {
        let iter = entries.into_iter();
        let ordered = raw::is_ordered::<I::IntoIter>();
        let mut map = self.collection(Class::Map, exact_len(&iter), ordered)?;
        for (key, value) in iter {
            map.element(&key)?;
            map.value(&value)?;
        }
        map.finish()
    }

    #[inline]
    fn serialize_none(self) -> Result {
        self.fixed(Class::Option, [0])
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.fixed(Class::Option, [1])?;
        self.nested(value)
    }

    #[inline]
    fn serialize_unit(self) -> Result {
        Ok(())
    }

    #[inline]
    fn serialize_unit_struct(self, _: Name) -> Result {
        Ok(())
    }

    #[inline]
    fn serialize_unit_variant(self, _: Name, index: u32, variant: Name) -> Result {
        self.variant(index, variant)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Result {
        self.sink.note_newtype(name);
        self.nested(value)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        index: u32,
        variant: Name,
        value: &T,
    ) -> Result {
        self.variant(index, variant)?;
        self.nested(value)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Compound<'a, S>> {
        self.collection(Class::Seq, len, false)
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Compound<'a, S>> {
        self.compound(len)
    }

    #[inline]
    fn serialize_tuple_struct(self, _: Name, len: usize) -> Result<Compound<'a, S>> {
        self.counted_compound(Class::Fields, len)
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        name: Name,
        index: u32,
        variant: Name,
        len: usize,
    ) -> Result<Compound<'a, S>> {
        self.serialize_struct_variant(name, index, variant, len)
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Compound<'a, S>> {
        self.collection(Class::Map, len, false)
    }

    #[inline]
    fn serialize_struct(self, _: Name, len: usize) -> Result<Compound<'a, S>> {
        self.counted_compound(Class::Fields, len)
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: Name,
        index: u32,
        variant: Name,
        len: usize,
    ) -> Result<Compound<'a, S>> {
        self.variant(index, variant)?;
        self.counted_compound(Class::Fields, len)
    }
}

/// The elements, entries or fields of one value.
pub(super) struct Compound<'a, S> {
    encoder: &'a mut Encoder<S>,
    left: usize,
    unordered: bool,
}

impl<S: Sink> Compound<'_, S> {
    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.left = self.left.wrapping_sub(1);
        value.serialize(&mut *self.encoder)
    }

    /// As `field`, but never shorter than one byte.
    #[inline]
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        let mut outer = mem::take(&mut self.encoder.shape);
        self.field(value)?;
        let element = self.encoder.shape;
        outer.add(element);
        self.encoder.shape = outer;
        if element == Shape::default() {
            return self.encoder.sink.put([0]);
        }
        Ok(())
    }

    /// Writes the value of a map's entry.
    #[inline]
    fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        let mut outer = mem::take(&mut self.encoder.shape);
        value.serialize(&mut *self.encoder)?;
        outer.add_value(self.encoder.shape);
        self.encoder.shape = outer;
        Ok(())
    }

    #[inline]
    fn finish(self) -> Result {
        self.encoder.depth.ascend();
        self.encoder.open_unordered -= u32::from(self.unordered);
        match self.left {
            0 => Ok(()),
            _ => Err(Error::wrong_length()),
        }
    }
}

macro_rules! compound {
    ($trait:ident, $method:ident($($key:ty)?) => $write:ident $(, $extra:item)?) => {
        impl<S: Sink> ser::$trait for Compound<'_, S> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $key,)? value: &T) -> Result {
                self.$write(value)
            }

            #[inline]
            fn end(self) -> Result {
                self.finish()
            }

            $($extra)?
        }
    };
}

macro_rules! named_compound {
    ($trait:ident) => {
        compound!($trait, serialize_field(Name) => field,
            fn skip_field(&mut self, field: Name) -> Result {
                Err(Error::skipped_field(field))
            }
        );
    };
}

compound!(SerializeSeq, serialize_element() => element);
compound!(SerializeTuple, serialize_element() => field);
compound!(SerializeTupleStruct, serialize_field() => field);
compound!(SerializeTupleVariant, serialize_field() => field);
compound!(SerializeMap, serialize_key() => element,
    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.value(value)
    }
);
named_compound!(SerializeStruct);
named_compound!(SerializeStructVariant);
