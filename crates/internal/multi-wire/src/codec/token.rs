//! The grammar of a message, and a reader for it.
//!
//! A value starts with a [`Tag`], which says what follows. Numbers, lengths and strings are as
//! postcard writes them.
//!
//! The names of types, fields and variants are written as one number, which is never below
//! [`FIRST_NAME`], so a reader can tell a name from a tag by its first byte. Counted from there, an
//! odd number `2n + 1` is followed by a name of `n` bytes. An even number `2n` stands for the `n`th
//! name that was written out and has at most [`LONGEST_NUMBERED`] bytes.

use serde::Deserialize;

use super::error::{Error, Result};
use super::names::NameList;

pub(super) const FIRST_NAME: usize = 0x40;

/// postcard writes a smaller number as that one byte.
pub(super) const ONE_BYTE: usize = 0x80;

/// A longer name is written out each time. Otherwise a hostile message could use one long name a
/// million times, and decode to a terabyte.
pub(super) const LONGEST_NUMBERED: usize = 64;

macro_rules! tags {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// The first byte of a value.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Tag {
            $($(#[$doc])* $name,)*
        }

        const TAGS: &[Tag] = &[$(Tag::$name),*];
        const _: () = assert!(TAGS.len() <= FIRST_NAME);
    };
}

tags! {
    /// Closes a sequence, a map, a struct or a variant.
    End,
    /// Stands for the value of a field that `skip_serializing_if` has left out.
    Skipped,
    Unit, None,
    Bool, U8, U16, U32, U64, U128, I8, I16, I32, I64, I128, F32, F64, Char,
    /// A `SystemTime` before 1970: the seconds and nanoseconds until then.
    EarlyTime,

    // Each of these is followed by a length in bytes, and that many bytes.
    Str, Bytes, U8Slice, F32Slice, F64Slice,
    /// A path that is not UTF-8.
    RawPath,
    /// One of the six tags above follows, whose bytes travel apart from the rest.
    Bulk,

    /// One value follows.
    Some,
    // Each of these is followed by a size hint, which is 0 or else one more than the length.
    Seq, Tuple, Map,

    // Each of these is followed by the name of its type.
    UnitStruct,
    /// One value follows.
    NewtypeStruct,
    /// Values follow.
    TupleStruct,
    /// Fields follow, each a name and a value.
    Struct,
    /// The variant's name follows.
    UnitVariant,
    /// One field follows, which has the variant's name.
    Variant,
}

impl Tag {
    /// The size of one item, if it is the tag of a run of bytes.
    #[inline]
    pub(super) fn width(self) -> Option<usize> {
        match self {
            Self::Str | Self::Bytes | Self::U8Slice | Self::RawPath => Some(1),
            Self::F32Slice => Some(size_of::<f32>()),
            Self::F64Slice => Some(size_of::<f64>()),
            _ => None,
        }
    }

    /// Whether parts follow, up to an `End`.
    pub(super) fn has_parts(self) -> bool {
        use Tag::{Map, Seq, Struct, Tuple, TupleStruct, Variant};
        matches!(self, Seq | Tuple | TupleStruct | Map | Struct | Variant)
    }

    /// Whether JSON shows it as null.
    pub(super) fn is_null(self) -> bool {
        matches!(self, Self::None | Self::Unit | Self::UnitStruct)
    }

    /// Whether it only wraps the one value that follows.
    pub(super) fn is_wrapper(self) -> bool {
        matches!(self, Self::Some | Self::NewtypeStruct)
    }
}

/// What follows a tag, up to the next one.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) enum Payload<'de> {
    Empty,
    Bool(bool),
    Unsigned(u128),
    Signed(i128),
    /// The bits of a float.
    F32(u32),
    F64(u64),
    Char(char),
    Bytes(&'de [u8]),
    /// The bytes are the message's bulk.
    Bulk,
    SizeHint(Option<usize>),
    TypeName(&'de str),
    /// The names of the enum and of the variant.
    UnitVariant(&'de str, &'de str),
}

/// The part of a message that has not been read. It may be any bytes at all.
pub(super) struct Input<'de> {
    rest: &'de [u8],
    names: NameList<'de>,
}

#[inline]
pub(super) fn text(bytes: &[u8]) -> Result<&str> {
    if bytes.is_ascii() {
        // SAFETY: ASCII is UTF-8. For short strings this check is several times quicker.
        return Ok(unsafe { str::from_utf8_unchecked(bytes) });
    }
    str::from_utf8(bytes).map_err(|_| Error::malformed())
}

impl<'de> Input<'de> {
    #[inline]
    pub(super) fn new(bytes: &'de [u8]) -> Self {
        Self {
            rest: bytes,
            names: NameList::default(),
        }
    }

    /// How many bytes are left, which also serves as a position.
    #[inline]
    pub(super) fn left(&self) -> usize {
        self.rest.len()
    }

    #[inline]
    pub(super) fn is_at(&self, tag: Tag) -> bool {
        matches!(self.rest, [first, ..] if *first == tag as u8)
    }

    #[inline]
    pub(super) fn is_at_name(&self) -> bool {
        matches!(self.rest, [first, ..] if *first as usize >= FIRST_NAME)
    }

    /// Takes `tag`, if that comes next.
    #[inline]
    pub(super) fn take(&mut self, tag: Tag) -> bool {
        match self.rest {
            [first, rest @ ..] if *first == tag as u8 => {
                self.rest = rest;
                true
            }
            _ => false,
        }
    }

    /// Has postcard read a number or a `char`, without a tag.
    #[inline]
    pub(super) fn read<T: Deserialize<'de>>(&mut self) -> Result<T> {
        let Ok((value, rest)) = postcard::take_from_bytes(self.rest) else {
            return Err(Error::malformed());
        };
        self.rest = rest;
        Ok(value)
    }

    /// Reads a number that mostly takes one byte.
    #[inline(always)]
    fn length(&mut self) -> Result<usize> {
        match self.rest {
            [first, rest @ ..] if (*first as usize) < ONE_BYTE => {
                self.rest = rest;
                Ok(*first as usize)
            }
            _ => self.read(),
        }
    }

    /// Reads a length, and that many bytes.
    #[inline]
    pub(super) fn bytes(&mut self) -> Result<&'de [u8]> {
        let len = self.length()?;
        self.rest.split_off(..len).ok_or_else(Error::malformed)
    }

    #[inline]
    pub(super) fn size_hint(&mut self) -> Result<Option<usize>> {
        Ok(self.length()?.checked_sub(1))
    }

    #[inline(always)]
    pub(super) fn name(&mut self) -> Result<&'de str> {
        let code = self.length()?.wrapping_sub(FIRST_NAME);
        if code % 2 == 1 {
            return self.new_name(code / 2);
        }
        self.names.get(code / 2).ok_or_else(Error::malformed)
    }

    #[inline(never)]
    fn new_name(&mut self, len: usize) -> Result<&'de str> {
        let name = text(self.rest.split_off(..len).ok_or_else(Error::malformed)?)?;
        if len <= LONGEST_NUMBERED {
            self.names.push(name)?;
        }
        Ok(name)
    }

    #[inline]
    pub(super) fn peek(&self) -> Result<Tag> {
        match self.rest {
            [first, ..] if (*first as usize) < TAGS.len() => Ok(TAGS[*first as usize]),
            _ => Err(Error::malformed()),
        }
    }

    /// Takes a tag and its payload. For the bulk, the tag is that of its bytes.
    pub(super) fn token(&mut self) -> Result<(Tag, Payload<'de>)> {
        let tag = self.peek()?;
        self.rest = &self.rest[1..];
        let payload = match tag {
            Tag::End | Tag::Skipped | Tag::Unit | Tag::None | Tag::Some => Payload::Empty,
            Tag::Bool => Payload::Bool(self.read()?),
            Tag::U8 => Payload::Unsigned(self.read::<u8>()?.into()),
            Tag::U16 | Tag::U32 | Tag::U64 => Payload::Unsigned(self.read::<u64>()?.into()),
            Tag::U128 => Payload::Unsigned(self.read()?),
            Tag::I8 => Payload::Signed(self.read::<i8>()?.into()),
            Tag::I16 | Tag::I32 | Tag::I64 => Payload::Signed(self.read::<i64>()?.into()),
            Tag::I128 => Payload::Signed(self.read()?),
            Tag::F32 => Payload::F32(self.read::<f32>()?.to_bits()),
            Tag::F64 => Payload::F64(self.read::<f64>()?.to_bits()),
            Tag::Char => Payload::Char(self.read()?),
            Tag::EarlyTime => self.read::<(u64, u32)>().map(|_| Payload::Empty)?,
            Tag::Str | Tag::Bytes | Tag::U8Slice | Tag::F32Slice | Tag::F64Slice | Tag::RawPath => {
                Payload::Bytes(self.bytes()?)
            }
            Tag::Bulk => {
                let tag = self.peek()?;
                tag.width().ok_or_else(Error::malformed)?;
                self.rest = &self.rest[1..];
                return Ok((tag, Payload::Bulk));
            }
            Tag::Seq | Tag::Tuple | Tag::Map => Payload::SizeHint(self.size_hint()?),
            Tag::UnitStruct
            | Tag::NewtypeStruct
            | Tag::TupleStruct
            | Tag::Struct
            | Tag::Variant => Payload::TypeName(self.name()?),
            Tag::UnitVariant => Payload::UnitVariant(self.name()?, self.name()?),
        };
        Ok((tag, payload))
    }

    /// Runs `look`, and then goes back to where it began.
    pub(super) fn look_ahead<R>(&mut self, look: impl FnOnce(&mut Self) -> R) -> R {
        let (rest, names) = (self.rest, self.names.len());
        let found = look(self);
        self.rest = rest;
        self.names.truncate(names);
        found
    }
}
