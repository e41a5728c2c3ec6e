//! Taking the start of a value, up to where a visitor comes in. None of it depends on the reader's type.

use serde::de::{self, Expected, Unexpected};

use super::access::{Parts, Source};
use super::{Decoder, View};
use crate::codec::error::{Error, Result};
use crate::codec::token::{Payload, Tag, text};

/// The start of a value, whose wrappers have been passed over.
pub(super) enum Start<'de> {
    Seq(Source<'de>, Option<usize>),
    Map(Option<usize>),
    Scalar(Tag, Payload<'de>),
}

impl<'de> Decoder<'de> {
    /// Takes the start of any value. Like JSON, it shows no `Some` and no newtype.
    pub(super) fn start(&mut self) -> Result<Start<'de>> {
        loop {
            return Ok(match self.token()? {
                (Tag::Some | Tag::NewtypeStruct, _) => continue,
                (Tag::Map, Payload::SizeHint(hint)) => Start::Map(self.bounded(hint)),
                (Tag::Struct | Tag::Variant, _) => Start::Map(None),
                (_, Payload::SizeHint(hint)) => Start::Seq(Source::Values, self.bounded(hint)),
                (Tag::TupleStruct, _) => Start::Seq(Source::Values, None),
                (tag @ (Tag::U8Slice | Tag::F32Slice | Tag::F64Slice), Payload::Bytes(bytes)) => {
                    Start::slice(tag, bytes)
                }
                (tag, payload) => {
                    if let Payload::Bytes(bytes) = payload {
                        self.headroom.allocate(bytes.len())?;
                    }
                    Start::Scalar(tag, payload)
                }
            });
        }
    }

    /// As [`start`](Self::start), quicker for a collection with this tag.
    #[inline]
    pub(super) fn start_collection(&mut self, tag: Tag) -> Result<Start<'de>> {
        if !self.input.take(tag) {
            return self.start();
        }
        let hint = self.input.size_hint()?;
        Ok(match tag {
            Tag::Map => Start::Map(self.bounded(hint)),
            _ => Start::Seq(Source::Values, self.bounded(hint)),
        })
    }

    #[inline]
    pub(super) fn open_seq(
        &mut self,
        start: Start<'de>,
        wanted: &dyn Expected,
    ) -> Result<Parts<'_, 'de>> {
        match start.with_bytes_as_seq() {
            Start::Seq(source, hint) => Parts::open(self, source, hint),
            other => Err(other.unexpected(wanted)),
        }
    }

    #[inline]
    pub(super) fn open_map(
        &mut self,
        start: Start<'de>,
        wanted: &dyn Expected,
    ) -> Result<Parts<'_, 'de>> {
        match start {
            Start::Map(hint) => Parts::open(self, Source::Values, hint),
            other => Err(other.unexpected(wanted)),
        }
    }

    /// Takes the start of a struct of `size` bytes, if that comes next.
    #[inline]
    pub(super) fn start_struct(&mut self, size: usize) -> Result<bool> {
        // It may be behind a `Box`.
        self.headroom.allocate(size)?;
        if !self.input.take(Tag::Struct) {
            return Ok(false);
        }
        self.input.name()?;
        Ok(true)
    }

    /// Opens a map or a sequence, from which JSON also reads a struct. The flag is for a sequence.
    #[cold]
    pub(super) fn open_other_struct(
        &mut self,
        wanted: &dyn Expected,
    ) -> Result<(Parts<'_, 'de>, bool)> {
        match self.start()? {
            Start::Map(hint) => Ok((Parts::open(self, Source::Values, hint)?, false)),
            other => Ok((self.open_seq(other, wanted)?, true)),
        }
    }

    #[inline]
    pub(super) fn open_tagged_seq(
        &mut self,
        tag: Tag,
        wanted: &dyn Expected,
    ) -> Result<Parts<'_, 'de>> {
        let start = self.start_collection(tag)?;
        self.open_seq(start, wanted)
    }

    /// Takes the start of an `Option`, and says whether a value follows.
    #[inline]
    pub(super) fn start_option(&mut self) -> Result<bool> {
        if self.view == View::AsWritten && self.input.take(Tag::Some) {
            return Ok(true);
        }
        Ok(!self.input.take(Tag::None) && self.start_other_option()?)
    }

    /// In JSON an `Option` is null, or else the value itself.
    #[cold]
    fn start_other_option(&mut self) -> Result<bool> {
        loop {
            let tag = self.input.peek()?;
            if !tag.is_null() && !tag.is_wrapper() {
                return Ok(true);
            }
            self.input.token()?;
            if tag.is_null() || tag == Tag::Some && self.view == View::AsWritten {
                return Ok(tag == Tag::Some);
            }
        }
    }

    /// Takes the name of a variant without data, or else starts a variant with some.
    #[inline]
    pub(super) fn start_enum(&mut self, wanted: &dyn Expected) -> Result<Variant<'_, 'de>> {
        if self.input.take(Tag::UnitVariant) {
            self.input.name()?;
            return self.input.name().map(Variant::Unit);
        }
        match self.start()? {
            Start::Scalar(_, Payload::UnitVariant(_, name)) => Ok(Variant::Unit(name)),
            Start::Scalar(Tag::Str, Payload::Bytes(name)) => text(name).map(Variant::Unit),
            other => self.open_map(other, wanted).map(Variant::WithData),
        }
    }
}

pub(super) enum Variant<'a, 'de> {
    Unit(&'de str),
    WithData(Parts<'a, 'de>),
}

impl<'de> Start<'de> {
    fn slice(tag: Tag, bytes: &'de [u8]) -> Self {
        let len = tag.width().map(|width| bytes.len() / width);
        Self::Seq(Source::Slice(tag, bytes), len)
    }

    /// JSON writes a byte string as a sequence of numbers.
    #[inline]
    pub(super) fn with_bytes_as_seq(self) -> Self {
        match self {
            Self::Scalar(Tag::Bytes, Payload::Bytes(bytes)) => Self::slice(Tag::Bytes, bytes),
            other => other,
        }
    }

    #[cold]
    pub(super) fn unexpected(&self, wanted: &dyn Expected) -> Error {
        let found = match *self {
            Self::Seq(..) => Unexpected::Seq,
            Self::Map(_) => Unexpected::Map,
            Self::Scalar(Tag::EarlyTime, _) => return Error::hidden_time(),
            Self::Scalar(Tag::End | Tag::Skipped, _) => return Error::malformed(),
            Self::Scalar(tag, _) if tag.is_null() => Unexpected::Unit,
            Self::Scalar(Tag::UnitVariant, _) => Unexpected::UnitVariant,
            Self::Scalar(Tag::Bytes, _) => Unexpected::Other("bytes"),
            Self::Scalar(_, Payload::Bool(value)) => Unexpected::Bool(value),
            Self::Scalar(_, Payload::Bytes(_) | Payload::Char(_)) => Unexpected::Other("a string"),
            Self::Scalar(..) => Unexpected::Other("a number"),
        };
        de::Error::invalid_type(found, wanted)
    }
}
