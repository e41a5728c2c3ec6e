//! Reading for `deserialize_any`, where the reader does not say what it wants.
//!
//! Such readers are written for JSON, so a value is shown as JSON shows it wherever that loses
//! nothing. For `untagged`, `tag` and `flatten` the reader is a buffer of serde's, from which the real
//! reader is then *replayed*, out of this decoder's sight.

use std::any::type_name;
use std::mem;

use multi_os::{Depth, stack};
use serde::de::Visitor;

use super::access::{Parts, Source};
use super::start::Start;
use super::{Decoder, View};
use crate::codec::error::{Error, Result};
use crate::codec::token::{Input, Payload, Tag, text};

/// Estimates of the stack that a replay takes, in bytes.
struct ReplayCost {
    per_level: usize,
    per_field: usize,
    /// For each byte of a recursive type's size, since a message need not show all its fields.
    per_byte: usize,
}

const REPLAY: ReplayCost = if cfg!(debug_assertions) {
    ReplayCost {
        per_level: 3 << 10,
        per_field: 640,
        per_byte: 24,
    }
} else {
    ReplayCost {
        per_level: 640,
        per_field: 96,
        per_byte: 6,
    }
};

/// Past this many levels the type is taken to be recursive, so that each further one may hold it again.
const MOST_PLAIN_LEVELS: usize = 24;

/// A map may be a struct with `flatten`, or have any number of like entries. So only this many count
/// as fields.
const MOST_FIELDS_OF_A_MAP: usize = 16;

/// A replay that takes less stack fits in the reserve that [`Depth`] keeps.
const SMALL_REPLAY: usize = 8 << 10;

/// A recursive `untagged` enum copies what is left of the buffer at each level. The copies may take
/// this many times the memory of the value, which is twice as deep as JSON goes, and this much more.
const MOST_COPIES: usize = 256;
const FREE_COPYING: usize = 256 << 20;

/// What a decoder knows of the parts that are read without a type.
#[derive(Default)]
pub(super) struct Untyped {
    /// Where each has started, but for those inside another.
    pub(super) positions: Vec<usize>,
    /// The size of the type that was last asked for.
    pub(super) type_size: usize,
    /// How many levels deep it is in such a part, and the size of the type that the part is read for.
    levels: usize,
    outer_type_size: usize,
    /// The most stack that a finished part of the present value will take to replay.
    replay: usize,
    /// The memory that replays will take, if each level copies all that is under it.
    copies: usize,
}

/// What [`Decoder::leave`] needs to know of the time before a value.
struct Before {
    sibling_replay: usize,
    memory_used: usize,
}

/// The start of a value that is read without a type.
enum Opened<'a, 'de> {
    Some,
    Seq(Parts<'a, 'de>),
    Map(Parts<'a, 'de>, usize),
    Text(String),
    Scalar(Tag, Payload<'de>),
}

/// Whether `T` is, or holds, serde's buffer.
fn is_buffer<T>() -> bool {
    let name = type_name::<T>();
    name.contains("::content::Content") && name.contains("serde")
}

impl<'de> Decoder<'de> {
    pub(super) fn untyped_value<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        let before = self.enter()?;
        let mut fields = None;
        let value = self.visit(visitor, &mut fields);
        match self.leave(&before, fields, is_buffer::<V::Value>) {
            Err(error) if value.is_ok() => Err(error),
            _ => value,
        }
    }

    /// It sets `fields` for a value that has parts.
    #[inline]
    fn visit<V: Visitor<'de>>(
        &mut self,
        visitor: V,
        fields: &mut Option<usize>,
    ) -> Result<V::Value> {
        match self.open()? {
            Opened::Some => {
                *fields = Some(0);
                self.nested(|decoder| visitor.visit_some(decoder))
            }
            Opened::Seq(mut elements) => {
                *fields = Some(0);
                let value = visitor.visit_seq(&mut elements);
                elements.close(value)
            }
            Opened::Map(mut entries, most_fields) => {
                let value = visitor.visit_map(&mut entries);
                *fields = Some(entries.count.min(most_fields));
                entries.close(value)
            }
            Opened::Text(key) => visitor.visit_string(key),
            Opened::Scalar(tag, payload) => visit_scalar(tag, payload, visitor),
        }
    }

    fn open(&mut self) -> Result<Opened<'_, 'de>> {
        if self.view == View::AsWritten && self.pass_wrappers()? {
            return Ok(Opened::Some);
        }
        let most_fields = match self.input.is_at(Tag::Map) {
            true => MOST_FIELDS_OF_A_MAP,
            false => usize::MAX,
        };
        let as_json = self.view == View::AsJson;
        let start = match self.start()? {
            start if as_json => start.with_bytes_as_seq(),
            start => start,
        };
        Ok(match start {
            Start::Seq(source, hint) => Opened::Seq(Parts::open(self, source, hint)?),
            Start::Map(hint) => Opened::Map(Parts::open(self, Source::Values, hint)?, most_fields),
            Start::Scalar(tag, payload) if as_json && self.is_in_key => {
                key_as_text(payload).map_or(Opened::Scalar(tag, payload), Opened::Text)
            }
            Start::Scalar(tag, payload) => Opened::Scalar(tag, payload),
        })
    }

    /// Passes over newtypes and `Some`. It stops after a `Some` that holds null, and says so, since
    /// without that the value would be taken for `None`.
    fn pass_wrappers(&mut self) -> Result<bool> {
        while self.input.peek()?.is_wrapper() {
            if self.input.token()?.0 == Tag::Some && self.input.look_ahead(is_null)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn enter(&mut self) -> Result<Before> {
        let untyped = &mut self.untyped;
        if untyped.levels == 0 {
            untyped.positions.try_reserve(1)?;
            untyped.positions.push(self.input.left());
            untyped.outer_type_size = untyped.type_size;
        }
        untyped.levels += 1;
        Ok(Before {
            sibling_replay: mem::take(&mut untyped.replay),
            memory_used: self.headroom.used,
        })
    }

    /// If the value has gone into serde's buffer, this checks that there is room to replay it.
    fn leave(&mut self, before: &Before, fields: Option<usize>, is_buffer: fn() -> bool) -> Result {
        /// A replay that allocates less fits in the margin that the headroom keeps.
        const SMALL_COPY: usize = 64 << 10;
        let untyped = &mut self.untyped;
        untyped.levels -= 1;
        let type_size = match untyped.levels < MOST_PLAIN_LEVELS {
            true => 0,
            false => untyped.outer_type_size,
        };
        let own = fields.map_or(0, |fields| {
            REPLAY.per_level + (fields * REPLAY.per_field).max(type_size * REPLAY.per_byte)
        });
        let replay = untyped.replay.saturating_add(own);
        untyped.replay = replay.max(before.sibling_replay);
        let buffered = self.headroom.used.wrapping_sub(before.memory_used);
        untyped.copies = untyped.copies.saturating_add(buffered);
        if untyped.levels == 0 {
            untyped.replay = 0;
            let copies = mem::take(&mut untyped.copies);
            if buffered > SMALL_COPY && is_buffer() {
                if copies.saturating_sub(FREE_COPYING) / MOST_COPIES > buffered {
                    return Err(Error::too_deep_to_buffer());
                }
                self.headroom.allocate(buffered)?;
            }
        }
        if replay <= SMALL_REPLAY {
            return Ok(());
        }
        match stack::left().map(|left| Depth::spare(left, replay)) {
            Some(Err(error)) if is_buffer() => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// Whether JSON would show the next value as null.
fn is_null(input: &mut Input<'_>) -> Result<bool> {
    /// A longer chain is taken for null, so that looking ahead takes constant time.
    const MOST_WRAPPERS: usize = 16;
    for _ in 0..MOST_WRAPPERS {
        let tag = input.peek()?;
        if !tag.is_wrapper() {
            return Ok(tag.is_null());
        }
        input.token()?;
    }
    Ok(true)
}

/// The string that JSON writes for a key that is a number or a `bool`.
pub(super) fn key_as_text(payload: Payload<'_>) -> Option<String> {
    Some(match payload {
        Payload::Bool(key) => key.to_string(),
        Payload::Unsigned(key) => key.to_string(),
        Payload::Signed(key) => key.to_string(),
        Payload::F32(bits) => format!("{:?}", f32::from_bits(bits)),
        Payload::F64(bits) => format!("{:?}", f64::from_bits(bits)),
        _ => return None,
    })
}

/// It is kept out of line, so that the frames of a deep value stay small.
#[inline(never)]
pub(super) fn visit_scalar<'de, V: Visitor<'de>>(
    tag: Tag,
    payload: Payload<'de>,
    visitor: V,
) -> Result<V::Value> {
    match (tag, payload) {
        (Tag::Unit | Tag::None | Tag::UnitStruct, _) => visitor.visit_unit(),
        (Tag::Str, Payload::Bytes(bytes)) => visitor.visit_borrowed_str(text(bytes)?),
        (Tag::Bytes, Payload::Bytes(bytes)) => visitor.visit_borrowed_bytes(bytes),
        (Tag::RawPath, _) => Err(Error::hidden_path()),
        (Tag::EarlyTime, _) => Err(Error::hidden_time()),
        (_, Payload::UnitVariant(_, name)) => visitor.visit_borrowed_str(name),
        (_, Payload::Bool(value)) => visitor.visit_bool(value),
        (_, Payload::Unsigned(number)) => visit_unsigned(number, visitor),
        (_, Payload::Signed(number)) => visit_signed(number, visitor),
        (_, Payload::F32(bits)) => visitor.visit_f32(f32::from_bits(bits)),
        (_, Payload::F64(bits)) => visitor.visit_f64(f64::from_bits(bits)),
        (_, Payload::Char(value)) => visitor.visit_str(value.encode_utf8(&mut [0; 4])),
        _ => Err(Error::malformed()),
    }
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

/// As in JSON, a number that is not negative is offered as unsigned.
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
