//! Reading a message, which may be any bytes at all.

mod access;
mod deserializer;
mod long_vec;
mod plain;
mod start;
mod untyped;

use std::any::TypeId;
use std::marker::PhantomData;
use std::mem;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use multi_os::Depth;
use multi_runtime::{Bulk, Headroom};
use serde::Serialize;
use serde::de::{DeserializeOwned, DeserializeSeed};

use super::compare::{compare, compare_nulls, differs_from_json};
use super::error::{Error, Result};
use super::output::{BULK, Output};
use super::raw::Run;
use super::token::{Input, Payload, Tag};
use super::types::{cast, same};
use untyped::Untyped;

/// How a reader is shown the values that JSON has no form for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum View {
    AsWritten,
    /// A byte string is a sequence of numbers, any key is a string, and a `Some` of null is null.
    AsJson,
}

#[inline(always)]
pub(super) fn decode<T: Serialize + DeserializeOwned>(body: &[u8], bulk: &mut Bulk) -> Result<T> {
    let mut decoder = Decoder::new(body, bulk, View::AsWritten);
    let result = decoder.whole();
    if result.is_ok() && decoder.untyped.positions.is_empty() {
        return result;
    }
    let untyped = mem::take(&mut decoder.untyped.positions);
    drop(decoder);
    check_or_retry(result, body, bulk, &untyped)
}

/// Finishes a value that has failed, or whose parts at `untyped` were read through `deserialize_any`.
///
/// What a reader makes of a byte string, a numeric key or a `Some(None)` depends on the form that it
/// is given. If the form that was written gives an error or the wrong variant, JSON's may be right.
#[inline(never)]
fn check_or_retry<T: Serialize + DeserializeOwned>(
    result: Result<T>,
    body: &[u8],
    bulk: &mut Bulk,
    untyped: &[usize],
) -> Result<T> {
    let checked = result.and_then(|value| {
        compare(body, untyped, &encode_again(&value, body.len())?)?;
        Ok(value)
    });
    let error = match checked {
        Ok(value) => return Ok(value),
        Err(error) => error,
    };
    if error.is_exhausted() || !differs_from_json(body, !bulk.is_empty()).unwrap_or(false) {
        return Err(error);
    }
    let mut decoder = Decoder::new(body, bulk, View::AsJson);
    let Ok(value) = decoder.whole() else {
        return Err(error);
    };
    let again = encode_again(&value, body.len())?;
    compare(body, &decoder.untyped.positions, &again)?;
    compare_nulls(body, &again)?;
    Ok(value)
}

/// The body of a value that has arrived, which should take about `len` bytes.
fn encode_again<T: Serialize>(value: &T, len: usize) -> Result<Vec<u8>> {
    let (mut body, mut drop_bulk) = (Vec::new(), |_, _: &[u8]| Ok(()));
    body.try_reserve_exact(len)?;
    super::write(value, || {
        Output::new(&mut body, usize::MAX, Some(&mut drop_bulk), false)
    })?;
    Ok(body)
}

struct Decoder<'de> {
    body: &'de [u8],
    input: Input<'de>,
    /// The value may take it away, or borrow it for as long as the body.
    bulk: Option<&'de mut Bulk>,
    /// How many more elements the size hints may promise. Each element takes a byte, so hints that add
    /// up to more than the body are false, and must not make a reader reserve memory.
    unpromised: usize,
    depth: Depth,
    headroom: Headroom,
    /// Whether it is inside the key of a map.
    is_in_key: bool,
    view: View,
    /// The type of the latest seed, until a sequence starts.
    seed: Option<TypeId>,
    untyped: Untyped,
}

impl<'de> Decoder<'de> {
    #[inline]
    fn new(body: &'de [u8], bulk: &'de mut Bulk, view: View) -> Self {
        Self {
            body,
            input: Input::new(body),
            bulk: Some(bulk),
            unpromised: body.len(),
            depth: Depth::default(),
            headroom: Headroom::default(),
            is_in_key: false,
            view,
            seed: None,
            untyped: Untyped::default(),
        }
    }

    #[inline(always)]
    fn whole<T: DeserializeOwned>(&mut self) -> Result<T> {
        let value = self.value(PhantomData::<T>)?;
        if self.input.left() > 0 || self.bulk.as_ref().is_some_and(|bulk| !bulk.is_empty()) {
            return Err(Error::malformed());
        }
        Ok(value)
    }

    /// Reads the whole value, or any part of it.
    #[inline(always)]
    fn value<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        if self.input.is_at(Tag::EarlyTime) && same::<S, PhantomData<SystemTime>>() {
            return self.early_time().map(cast);
        }
        let before = self.input.left();
        self.untyped.type_size = size_of::<S::Value>();
        self.seed = Some(typeid::of::<S>());
        let value = seed.deserialize(&mut *self);
        // A reader that looks at nothing would be given this same element for ever.
        if self.input.left() == before && value.is_ok() {
            self.skip()?;
        }
        value
    }

    fn early_time(&mut self) -> Result<SystemTime> {
        self.input.take(Tag::EarlyTime);
        let (seconds, nanos) = self.input.read::<(u64, u32)>()?;
        let before = Duration::from_secs(seconds).checked_add(Duration::from_nanos(nanos.into()));
        let time = before.and_then(|before| UNIX_EPOCH.checked_sub(before));
        time.ok_or_else(Error::malformed)
    }

    /// Passes over one value. It does not recurse, so any depth will do.
    #[cold]
    fn skip(&mut self) -> Result {
        let mut open = 0_usize;
        loop {
            if open > 0 && self.input.is_at_name() {
                self.input.name()?;
            }
            let (tag, _) = self.token()?;
            if tag.has_parts() {
                open += 1;
            } else if tag == Tag::End {
                open = open.checked_sub(1).ok_or_else(Error::malformed)?;
            }
            if open == 0 && !tag.is_wrapper() {
                return Ok(());
            }
        }
    }

    /// As [`Input::token`], with the bytes of the bulk in its place.
    fn token(&mut self) -> Result<(Tag, Payload<'de>)> {
        match self.input.token()? {
            (tag, Payload::Bulk) => Ok((tag, Payload::Bytes(self.take_bulk()?))),
            token => Ok(token),
        }
    }

    fn take_bulk(&mut self) -> Result<&'de mut Bulk> {
        let bulk = self.bulk.take().filter(|bulk| bulk.len() >= BULK);
        bulk.ok_or_else(Error::malformed)
    }

    /// Takes a run of bytes if it has this tag, for a reader that would own them.
    #[inline]
    fn owned(&mut self, tag: Tag) -> Result<Option<Run<'de>>> {
        if self.input.take(tag) {
            let bytes = self.input.bytes()?;
            self.headroom.allocate(bytes.len())?;
            return Ok(Some(Run::Borrowed(bytes)));
        }
        match self.input.is_at(Tag::Bulk) {
            true => self.owned_bulk(tag),
            false => Ok(None),
        }
    }

    #[cold]
    fn owned_bulk(&mut self, tag: Tag) -> Result<Option<Run<'de>>> {
        /// Beside a body that is not this many times smaller, a copy is cheaper than a look at that.
        const WORTH_A_LOOK: usize = 64;
        if self.input.look_ahead(Input::token)?.0 != tag {
            return Ok(None);
        }
        self.input.token()?;
        let bulk = self.take_bulk()?;
        // A second attempt would need the bulk again.
        if self.body.len() <= bulk.len() / WORTH_A_LOOK && !differs_from_json(self.body, false)? {
            return Ok(Some(Run::Owned(mem::take(bulk))));
        }
        self.headroom.allocate(bulk.len())?;
        Ok(Some(Run::Borrowed(bulk)))
    }

    /// Makes a size hint that the message has given safe to pass on.
    #[inline]
    fn bounded(&mut self, hint: Option<usize>) -> Option<usize> {
        let hint = hint?.min(self.unpromised);
        self.unpromised -= hint;
        Some(hint)
    }

    #[inline(always)]
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth.descend()?;
        let value = read(self);
        self.depth.ascend();
        value
    }
}
