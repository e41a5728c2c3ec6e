//! The items of the format. Each starts with a tag.

use crate::codec::error::{Error, Result};
use crate::codec::varint;

macro_rules! tags {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(super) enum Tag {
            $($(#[$doc])* $name,)*
        }

        const TAGS: &[Tag] = &[$(Tag::$name),*];
    };
}

tags! {
    Unit, None, False, True,
    U8, U16, U32, U64, U128, I8, I16, I32, I64, I128, F32, F64,
    Char, Str, Bytes,
    /// A slice of `u8`, written as bytes are.
    ByteSeq,
    /// One value follows.
    Some,
    /// Values follow, up to an `End`.
    Seq,
    Tuple,
    /// Keys and values follow, up to an `End`.
    Map,
    End,
    // The rest have a label.
    UnitStruct,
    NewtypeStruct,
    TupleStruct,
    Struct,
    /// The variant's name follows, as a `Str`.
    UnitVariant,
    /// The variant's name follows, and then one value.
    Variant,
}

impl Tag {
    fn has_label(self) -> bool {
        self as u8 >= Self::UnitStruct as u8
    }
}

/// A hash of a type's name, and of its fields' names.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Label(pub(super) u16);

impl Label {
    pub(super) fn with(self, name: &str) -> Self {
        let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        let hash = name.bytes().fold(u32::from(self.0) | 0x811c_0000, step);
        Self((hash ^ hash >> 16) as u16)
    }
}

/// What follows a tag and is a part of the same item.
#[derive(Clone, Copy)]
pub(super) enum Payload<'a> {
    Empty,
    Unsigned(u128),
    Signed(i128),
    F32(f32),
    F64(f64),
    Bytes(&'a [u8]),
    Label(Label),
}

pub(super) fn peek(input: &[u8]) -> Result<Tag> {
    let tag = input.first().and_then(|&byte| TAGS.get(usize::from(byte)));
    tag.copied().ok_or_else(corrupt)
}

/// Takes one item off the front of `input`.
pub(super) fn next<'a>(input: &mut &'a [u8]) -> Result<(Tag, Payload<'a>)> {
    let tag = peek(input)?;
    *input = &input[1..];
    let payload = match tag {
        Tag::U8 | Tag::U16 | Tag::U32 | Tag::U64 => Payload::Unsigned(varint::read(input)?.into()),
        Tag::U128 => Payload::Unsigned(varint::read_wide(input)?),
        Tag::I8 | Tag::I16 | Tag::I32 | Tag::I64 => {
            Payload::Signed(varint::unzigzag(varint::read(input)?).into())
        }
        Tag::I128 => Payload::Signed(varint::unzigzag_wide(varint::read_wide(input)?)),
        Tag::F32 => Payload::F32(f32::from_le_bytes(take(input)?)),
        Tag::F64 => Payload::F64(f64::from_le_bytes(take(input)?)),
        Tag::Char | Tag::Str | Tag::Bytes | Tag::ByteSeq => {
            let len = usize::try_from(varint::read(input)?).unwrap_or(usize::MAX);
            Payload::Bytes(input.split_off(..len).ok_or_else(corrupt)?)
        }
        _ if tag.has_label() => Payload::Label(Label(u16::from_le_bytes(take(input)?))),
        _ => Payload::Empty,
    };
    Ok((tag, payload))
}

/// Takes an `End`, if that comes next.
pub(super) fn take_end(input: &mut &[u8]) -> Result<bool> {
    let is_end = peek(input)? == Tag::End;
    *input = &input[usize::from(is_end)..];
    Ok(is_end)
}

fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let (bytes, rest) = input.split_first_chunk().ok_or_else(corrupt)?;
    *input = rest;
    Ok(*bytes)
}

#[cold]
pub(super) fn corrupt() -> Error {
    serde::de::Error::custom("the bytes are not those of a `SelfDescribing`")
}
