//! The serde serializer.

use serde::ser::{self, Serialize};

use super::{Fault, MAX_DEPTH, Problem, Sink};

type Done = Result<(), Fault>;

pub(super) struct Encoder<S> {
    pub(super) sink: S,
    /// The digest of the enum variants so far. It is a sum, because a hash map may come back in
    /// another order.
    pub(super) variants: Option<u32>,
    depth: u32,
}

impl<S: Sink> Encoder<S> {
    #[inline]
    pub(super) fn new(sink: S) -> Self {
        Self {
            sink,
            variants: None,
            depth: 0,
        }
    }

    /// Writes a value and its digest.
    #[inline]
    pub(super) fn whole<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        value.serialize(&mut *self)?;
        match self.variants {
            Some(digest) => self.sink.put(&digest.to_le_bytes()),
            None => Ok(()),
        }
    }

    #[inline]
    fn scalar(&mut self, value: impl Serialize) -> Done {
        // The longest scalar is a 128-bit number, at seven bits a byte.
        let mut space = [0; 19];
        let bytes =
            postcard::to_slice(&value, &mut space).map_err(<Fault as ser::Error>::custom)?;
        self.sink.put(bytes)
    }

    #[inline]
    fn variant(&mut self, index: u32, name: &str) -> Done {
        let seed = (u64::from(index) << 32 | name.len() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = ((seed ^ seed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32) as u32;
        self.variants = Some(self.variants.unwrap_or(0).wrapping_add(hash));
        self.scalar(index)
    }

    #[inline]
    fn descend(&mut self) -> Done {
        if self.depth >= MAX_DEPTH {
            return Err(Problem::TooDeep.into());
        }
        self.depth += 1;
        Ok(())
    }

    #[inline]
    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.descend()?;
        value.serialize(&mut *self)?;
        self.depth -= 1;
        Ok(())
    }

    #[inline]
    fn parts(&mut self, left: usize) -> Result<Parts<'_, S>, Fault> {
        self.descend()?;
        Ok(Parts {
            encoder: self,
            left,
        })
    }

    #[inline]
    fn counted_parts(&mut self, len: Option<usize>) -> Result<Parts<'_, S>, Fault> {
        let len = len.ok_or(Problem::UnknownLength)?;
        self.scalar(len)?;
        self.parts(len)
    }
}

macro_rules! scalars {
    ($($method:ident: $type:ty),*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Done {
            self.scalar(value)
        }
    )*};
}

type Name = &'static str;

impl<'a, S: Sink> ser::Serializer for &'a mut Encoder<S> {
    type Ok = ();
    type Error = Fault;
    type SerializeSeq = Parts<'a, S>;
    type SerializeTuple = Parts<'a, S>;
    type SerializeTupleStruct = Parts<'a, S>;
    type SerializeTupleVariant = Parts<'a, S>;
    type SerializeMap = Parts<'a, S>;
    type SerializeStruct = Parts<'a, S>;
    type SerializeStructVariant = Parts<'a, S>;

    scalars! {
        serialize_bool: bool, serialize_char: char, serialize_f32: f32, serialize_f64: f64,
        serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64,
        serialize_i128: i128, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64,
        serialize_u128: u128
    }

    fn is_human_readable(&self) -> bool {
        false
    }

    #[inline]
    fn serialize_u8(self, value: u8) -> Done {
        self.sink.put(&[value])
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Done {
        self.serialize_bytes(value.as_bytes())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Done {
        self.scalar(value.len())?;
        self.sink.put_contents(value)
    }

    #[inline]
    fn serialize_none(self) -> Done {
        self.scalar(false)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        self.scalar(true)?;
        self.nested(value)
    }

    #[inline]
    fn serialize_unit(self) -> Done {
        Ok(())
    }

    #[inline]
    fn serialize_unit_struct(self, _: Name) -> Done {
        Ok(())
    }

    #[inline]
    fn serialize_unit_variant(self, _: Name, index: u32, variant: Name) -> Done {
        self.variant(index, variant)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Done {
        self.nested(value)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        index: u32,
        variant: Name,
        value: &T,
    ) -> Done {
        self.variant(index, variant)?;
        self.nested(value)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Parts<'a, S>, Fault> {
        self.counted_parts(len)
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Parts<'a, S>, Fault> {
        self.parts(len)
    }

    #[inline]
    fn serialize_tuple_struct(self, _: Name, len: usize) -> Result<Parts<'a, S>, Fault> {
        self.counted_parts(Some(len))
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        name: Name,
        index: u32,
        variant: Name,
        len: usize,
    ) -> Result<Parts<'a, S>, Fault> {
        self.serialize_struct_variant(name, index, variant, len)
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Parts<'a, S>, Fault> {
        self.counted_parts(len)
    }

    #[inline]
    fn serialize_struct(self, _: Name, len: usize) -> Result<Parts<'a, S>, Fault> {
        self.counted_parts(Some(len))
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: Name,
        index: u32,
        variant: Name,
        len: usize,
    ) -> Result<Parts<'a, S>, Fault> {
        self.variant(index, variant)?;
        self.counted_parts(Some(len))
    }
}

/// The elements, entries or fields of one value.
pub(super) struct Parts<'a, S> {
    encoder: &'a mut Encoder<S>,
    left: usize,
}

impl<S: Sink> Parts<'_, S> {
    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.left = self.left.wrapping_sub(1);
        value.serialize(&mut *self.encoder)
    }

    /// As `field`, but never shorter than one byte.
    #[inline]
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        let before = self.encoder.sink.position();
        self.field(value)?;
        if self.encoder.sink.position() == before {
            self.encoder.sink.put(&[0])?;
        }
        Ok(())
    }

    #[inline]
    fn finish(self) -> Done {
        self.encoder.depth -= 1;
        match self.left {
            0 => Ok(()),
            _ => Err(Problem::WrongLength.into()),
        }
    }
}

macro_rules! parts {
    ($trait:ident, $method:ident($($key:ty)?) => $write:ident $(, $extra:item)?) => {
        impl<S: Sink> ser::$trait for Parts<'_, S> {
            type Ok = ();
            type Error = Fault;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $key,)? value: &T) -> Done {
                self.$write(value)
            }

            #[inline]
            fn end(self) -> Done {
                self.finish()
            }

            $($extra)?
        }
    };
}

macro_rules! named_parts {
    ($trait:ident) => {
        parts!($trait, serialize_field(Name) => field,
            fn skip_field(&mut self, field: Name) -> Done {
                Err(Problem::SkippedField(field).into())
            }
        );
    };
}

parts!(SerializeSeq, serialize_element() => element);
parts!(SerializeTuple, serialize_element() => field);
parts!(SerializeTupleStruct, serialize_field() => field);
parts!(SerializeTupleVariant, serialize_field() => field);
parts!(SerializeMap, serialize_key() => element,
    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        value.serialize(&mut *self.encoder)
    }
);
named_parts!(SerializeStruct);
named_parts!(SerializeStructVariant);
