//! The serde serializer. It adds tags and names, and postcard's serializer writes the bytes.

use std::os::unix::ffi::OsStrExt;
use std::time::UNIX_EPOCH;

use multi_os::Depth;
use serde::ser::{self, Serialize};

use super::error::{Error, Result};
use super::names::NameNumbers;
use super::output::{BULK, BulkFlavor};
use super::raw;
use super::token::{FIRST_NAME, LONGEST_NUMBERED, ONE_BYTE, Tag};

type Name = &'static str;

pub(super) struct Encoder<F: BulkFlavor> {
    pub(super) postcard: postcard::Serializer<F>,
    names: NameNumbers,
    depth: Depth,
}

impl<F: BulkFlavor> Encoder<F> {
    #[inline]
    pub(super) fn new(output: F) -> Self {
        Self {
            postcard: postcard::Serializer { output },
            names: NameNumbers::default(),
            depth: Depth::default(),
        }
    }

    /// Writes a whole value, or any part of one.
    #[inline(always)]
    pub(super) fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        match value.serialize(&mut *self) {
            Ok(()) => Ok(()),
            Err(error) => self.refused_value(value, error),
        }
    }

    /// Writes a path or a time that serde has refused, which it does before it writes anything.
    #[cold]
    fn refused_value<T: ?Sized>(&mut self, value: &T, error: Error) -> Result {
        if let Some(path) = raw::as_path(value).filter(|path| path.to_str().is_none()) {
            return self.bytes(Tag::RawPath, path.as_os_str().as_bytes());
        }
        match raw::as_time(value).map(|time| time.duration_since(UNIX_EPOCH)) {
            Some(Err(early)) => {
                let before = early.duration();
                self.tagged(Tag::EarlyTime, (before.as_secs(), before.subsec_nanos()))
            }
            _ => Err(error),
        }
    }

    /// Has postcard write `payload`, with no tag.
    #[inline(always)]
    fn put(&mut self, payload: impl Serialize) -> Result {
        let result = payload.serialize(&mut self.postcard);
        result.map_err(|_| Error::no_room())
    }

    #[inline(always)]
    fn tag(&mut self, tag: Tag) -> Result {
        self.put(tag as u8)
    }

    /// Writes a number that mostly takes one byte, which postcard would copy as a slice.
    #[inline(always)]
    fn length(&mut self, number: usize) -> Result {
        match number < ONE_BYTE {
            true => self.put(number as u8),
            false => self.put(number),
        }
    }

    #[inline(always)]
    fn extend(&mut self, bytes: &[u8]) -> Result {
        let result = self.postcard.output.try_extend(bytes);
        result.map_err(|_| Error::no_room())
    }

    #[inline(always)]
    fn tagged(&mut self, tag: Tag, payload: impl Serialize) -> Result {
        self.tag(tag)?;
        self.put(payload)
    }

    #[inline]
    fn bytes(&mut self, tag: Tag, bytes: &[u8]) -> Result {
        if bytes.len() >= BULK && self.postcard.output.wants_bulk() {
            return self.bulk(tag, bytes);
        }
        self.tag(tag)?;
        self.length(bytes.len())?;
        self.extend(bytes)
    }

    #[cold]
    fn bulk(&mut self, tag: Tag, bytes: &[u8]) -> Result {
        self.tagged(Tag::Bulk, tag as u8)?;
        let result = self
            .postcard
            .output
            .put_bulk(bytes, tag.width().unwrap_or(1));
        result.map_err(|_| Error::no_room())
    }

    #[inline(always)]
    fn name(&mut self, name: Name) -> Result {
        match self.names.find_quickly(name) {
            Some(number) => self.length(FIRST_NAME + 2 * number),
            None => self.name_slowly(name),
        }
    }

    #[inline(never)]
    fn name_slowly(&mut self, name: Name) -> Result {
        if name.len() <= LONGEST_NUMBERED
            && let Some(number) = self.names.find_or_add(name)
        {
            return self.length(FIRST_NAME + 2 * number);
        }
        self.length(FIRST_NAME + 2 * name.len() + 1)?;
        self.extend(name.as_bytes())
    }

    #[inline]
    fn named(&mut self, tag: Tag, name: Name) -> Result {
        self.tag(tag)?;
        self.name(name)
    }

    #[inline]
    fn wrapped<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.depth.descend()?;
        let result = self.value(value);
        self.depth.ascend();
        result
    }

    #[inline]
    fn open(&mut self) -> Result<Compound<'_, F>> {
        self.depth.descend()?;
        Ok(Compound(self))
    }

    #[inline]
    fn open_collection(&mut self, tag: Tag, len: Option<usize>) -> Result<Compound<'_, F>> {
        self.tag(tag)?;
        self.length(len.map_or(0, |len| len.saturating_add(1)))?;
        self.open()
    }

    #[inline]
    fn open_variant(&mut self, name: Name, variant: Name) -> Result {
        self.named(Tag::Variant, name)?;
        self.name(variant)
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) => $tag:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result {
            self.tagged(Tag::$tag, value)
        }
    )*};
}

impl<'a, F: BulkFlavor> ser::Serializer for &'a mut Encoder<F> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Compound<'a, F>;
    type SerializeTuple = Compound<'a, F>;
    type SerializeTupleStruct = Compound<'a, F>;
    type SerializeTupleVariant = Compound<'a, F>;
    type SerializeMap = Compound<'a, F>;
    type SerializeStruct = Compound<'a, F>;
    type SerializeStructVariant = Compound<'a, F>;

    scalars! {
        serialize_bool(bool) => Bool,
        serialize_u8(u8) => U8,
        serialize_u16(u16) => U16,
        serialize_u32(u32) => U32,
        serialize_u64(u64) => U64,
        serialize_u128(u128) => U128,
        serialize_i8(i8) => I8,
        serialize_i16(i16) => I16,
        serialize_i32(i32) => I32,
        serialize_i64(i64) => I64,
        serialize_i128(i128) => I128,
        serialize_f32(f32) => F32,
        serialize_f64(f64) => F64,
        serialize_char(char) => Char,
    }

    // `is_human_readable` keeps its default, `true`. The buffer that serde fills for `tag`, `untagged`
    // and `flatten` always says so. With any other answer, an `IpAddr` there would be written in one
    // form and read in another.

    #[inline]
    fn serialize_str(self, value: &str) -> Result {
        self.bytes(Tag::Str, value.as_bytes())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.bytes(Tag::Bytes, value)
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result {
        let iter = items.into_iter();
        if let Some((tag, bytes)) = raw::as_slice(&iter) {
            return self.bytes(tag, bytes);
        }
        let (least, most) = iter.size_hint();
        let seq = self.open_collection(Tag::Seq, most.filter(|&most| most == least))?;
        for item in iter {
            seq.0.value(&item)?;
        }
        seq.close()
    }

    #[inline]
    fn serialize_none(self) -> Result {
        self.tag(Tag::None)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.tag(Tag::Some)?;
        self.wrapped(value)
    }

    #[inline]
    fn serialize_unit(self) -> Result {
        self.tag(Tag::Unit)
    }

    #[inline]
    fn serialize_unit_struct(self, name: Name) -> Result {
        self.named(Tag::UnitStruct, name)
    }

    #[inline]
    fn serialize_unit_variant(self, name: Name, _: u32, variant: Name) -> Result {
        self.named(Tag::UnitVariant, name)?;
        self.name(variant)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Result {
        self.named(Tag::NewtypeStruct, name)?;
        self.wrapped(value)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Name,
        _: u32,
        variant: Name,
        value: &T,
    ) -> Result {
        self.open_variant(name, variant)?;
        self.wrapped(value)?;
        self.tag(Tag::End)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Compound<'a, F>> {
        self.open_collection(Tag::Seq, len)
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Compound<'a, F>> {
        self.open_collection(Tag::Tuple, Some(len))
    }

    #[inline]
    fn serialize_tuple_struct(self, name: Name, _: usize) -> Result<Compound<'a, F>> {
        self.named(Tag::TupleStruct, name)?;
        self.open()
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        len: usize,
    ) -> Result<Compound<'a, F>> {
        self.open_variant(name, variant)?;
        self.serialize_tuple(len)
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Compound<'a, F>> {
        self.open_collection(Tag::Map, len)
    }

    #[inline]
    fn serialize_struct(self, name: Name, _: usize) -> Result<Compound<'a, F>> {
        self.named(Tag::Struct, name)?;
        self.open()
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        len: usize,
    ) -> Result<Compound<'a, F>> {
        self.open_variant(name, variant)?;
        self.serialize_struct(variant, len)
    }
}

/// The elements, entries or fields of one value.
pub(super) struct Compound<'a, F: BulkFlavor>(&'a mut Encoder<F>);

impl<F: BulkFlavor> Compound<'_, F> {
    #[inline]
    fn close(self) -> Result {
        self.0.depth.ascend();
        self.0.tag(Tag::End)
    }

    /// Ends the data of a variant, and then the variant.
    #[inline]
    fn close_variant(self) -> Result {
        self.0.tag(Tag::End)?;
        self.close()
    }
}

macro_rules! unnamed_parts {
    ($trait:ident, $($method:ident),+ => $close:ident) => {
        impl<F: BulkFlavor> ser::$trait for Compound<'_, F> {
            type Ok = ();
            type Error = Error;

            $(
                #[inline]
                fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
                    self.0.value(value)
                }
            )+

            #[inline]
            fn end(self) -> Result {
                self.$close()
            }
        }
    };
}

macro_rules! named_parts {
    ($trait:ident => $close:ident) => {
        impl<F: BulkFlavor> ser::$trait for Compound<'_, F> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: Name, value: &T) -> Result {
                self.0.name(name)?;
                self.0.value(value)
            }

            /// No reader sees it. It tells two variants of an `untagged` enum apart.
            #[inline]
            fn skip_field(&mut self, name: Name) -> Result {
                self.0.name(name)?;
                self.0.tag(Tag::Skipped)
            }

            #[inline]
            fn end(self) -> Result {
                self.$close()
            }
        }
    };
}

unnamed_parts!(SerializeSeq, serialize_element => close);
unnamed_parts!(SerializeTuple, serialize_element => close);
unnamed_parts!(SerializeTupleStruct, serialize_field => close);
unnamed_parts!(SerializeTupleVariant, serialize_field => close_variant);
unnamed_parts!(SerializeMap, serialize_key, serialize_value => close);
named_parts!(SerializeStruct => close);
named_parts!(SerializeStructVariant => close_variant);
