//! Finds a part of a value that has come back as another type.
//!
//! Serde gives an `untagged` enum the first variant that accepts the value, which need not be the one
//! that was sent. So a value that was read through `deserialize_any` is encoded again, and the two
//! messages are compared.
//!
//! Equal bytes are too much to ask: a hash map has a new order, and a field with `skip_deserializing`
//! is meant to be lost. So this counts the items of each type at each path. A path where one type has
//! lost items and another has gained some is where the value changed.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use super::error::{Error, Result};
use super::token::{Input, Payload, Tag};

/// Fails if `again` has other types than `sent`, in a part that was read through `deserialize_any`.
/// `untyped` has the position of each such part.
pub(super) fn compare(sent: &[u8], untyped: &[usize], again: &[u8]) -> Result {
    if sent == again || sum(sent)? == sum(again)? {
        return Ok(());
    }
    /// By path and type: how many items it has gained, and whether one that was sent was untyped.
    type Counts = HashMap<(u64, u64), (isize, bool)>;
    let mut counts = Counts::new();
    for (bytes, untyped, step) in [(sent, untyped, -1), (again, &[][..], 1)] {
        walk(bytes, untyped, |item| {
            counts.try_reserve(1)?;
            let (gained, is_untyped) = counts.entry((item.path, item.of_type)).or_default();
            *gained += step;
            *is_untyped |= item.is_untyped;
            Ok(())
        })?;
    }
    let mut losses = Vec::new();
    losses.try_reserve_exact(counts.len())?;
    let lost = counts
        .iter()
        .filter(|&(_, &(gained, is_untyped))| gained < 0 && is_untyped);
    losses.extend(lost.map(|(&(path, _), _)| path));
    losses.sort_unstable();
    for (&(path, _), &(gained, _)) in &counts {
        if gained > 0 && losses.binary_search(&path).is_ok() {
            return Err(Error::ambiguous());
        }
    }
    Ok(())
}

/// Whether JSON would show a part of `body` in another form: a byte string, a key that is not a string,
/// or a `Some` that holds null. The bulk counts only `with_bulk`.
pub(super) fn differs_from_json(body: &[u8], with_bulk: bool) -> Result<bool> {
    let mut differs = false;
    walk(body, &[], |item| {
        differs |= item.tag == Tag::Bytes && (with_bulk || !item.is_bulk);
        differs |= item.is_key && item.tag != Tag::Str;
        differs |= item.is_null_in_some();
        Ok(())
    })?;
    Ok(differs)
}

/// Fails if a `Some` that holds null in `sent` has become `None` in `again`.
pub(super) fn compare_nulls(sent: &[u8], again: &[u8]) -> Result {
    let count = |bytes| {
        let mut count = 0_usize;
        walk(bytes, &[], |item| {
            count += usize::from(item.is_null_in_some());
            Ok(())
        })
        .map(|()| count)
    };
    match count(again)? < count(sent)? {
        true => Err(Error::lost_null()),
        false => Ok(()),
    }
}

/// A digest of all the counts, which is far quicker to find than they are.
fn sum(bytes: &[u8]) -> Result<u64> {
    let mut sum = 0_u64;
    walk(bytes, &[], |item| {
        sum = sum.wrapping_add(mix(item.path, item.of_type));
        Ok(())
    })?;
    Ok(sum)
}

/// A value, or a part of one.
#[derive(Clone, Copy)]
struct Item {
    tag: Tag,
    /// A hash of the types, keys and names that lead to it.
    path: u64,
    /// A hash of its tag, its type's name, and for a struct the names of its fields.
    of_type: u64,
    is_key: bool,
    is_bulk: bool,
    /// Whether one of the wrappers directly around it is a `Some`.
    is_in_some: bool,
    /// Whether it was read through `deserialize_any`.
    is_untyped: bool,
}

impl Item {
    fn is_null_in_some(&self) -> bool {
        self.is_in_some && self.tag.is_null()
    }
}

/// An item whose parts are being walked.
struct Parent {
    item: Item,
    /// How many parts it has had. A name counts as one.
    parts: usize,
    /// A hash of the last key or name, and the sum of all those so far.
    key: u64,
    all_keys: u64,
    /// Whether it is a map of unknown length, as a struct with `flatten` is.
    is_flattened: bool,
    has_untyped_part: bool,
}

impl Parent {
    fn path_of_next_part(&self) -> u64 {
        let path = mix(self.item.path, self.item.of_type);
        match self.item.tag {
            // A set may come back in another order.
            Tag::Seq => path,
            Tag::Tuple | Tag::TupleStruct => mix(path, self.parts),
            _ if self.parts % 2 == 1 => mix(path, self.key),
            _ => path,
        }
    }

    fn expects_key(&self) -> bool {
        self.item.tag == Tag::Map && self.parts.is_multiple_of(2)
    }

    fn add_key(&mut self, key: impl Hash) {
        self.key = mix(0, key);
        self.all_keys = self.all_keys.wrapping_add(self.key);
    }

    fn finish(self) -> Item {
        let mut item = self.item;
        if item.tag == Tag::Struct || self.is_flattened {
            item.of_type = mix(item.of_type, self.all_keys);
        }
        // Serde reads a flattened enum from the untyped values of the map around it.
        item.is_untyped |= self.is_flattened && self.has_untyped_part;
        item
    }
}

/// Visits every item of a message. It does not recurse, so any depth will do.
fn walk(bytes: &[u8], mut untyped: &[usize], mut visit: impl FnMut(Item) -> Result) -> Result {
    let mut input = Input::new(bytes);
    let mut parents: Vec<Parent> = Vec::new();
    let mut wrapper: Option<Item> = None;
    while input.left() > 0 {
        if input.is_at_name() {
            let parent = parents.last_mut().ok_or_else(Error::malformed)?;
            parent.add_key(input.name()?);
            parent.parts += 1;
            continue;
        }
        let mut starts_untyped = false;
        while untyped.first().is_some_and(|&at| at >= input.left()) {
            (starts_untyped, untyped) = (true, &untyped[1..]);
        }
        let (tag, payload) = input.token()?;
        if tag == Tag::End {
            visit(parents.pop().ok_or_else(Error::malformed)?.finish())?;
            continue;
        }
        let mut item = Item {
            tag,
            path: 0,
            of_type: type_of(tag, payload),
            is_key: false,
            is_bulk: matches!(payload, Payload::Bulk),
            is_in_some: false,
            is_untyped: starts_untyped,
        };
        if let Some(wrapper) = wrapper.take() {
            item.path = mix(wrapper.path, wrapper.of_type);
            item.is_untyped |= wrapper.is_untyped;
            item.is_in_some = wrapper.is_in_some || wrapper.tag == Tag::Some;
            // `Some(None)` must not come back as `Some(Some(null))`.
            if tag == Tag::None && item.is_in_some {
                item.of_type = tag as u64;
            }
        } else if let Some(parent) = parents.last() {
            item.path = parent.path_of_next_part();
            item.is_untyped |= parent.item.is_untyped;
        }
        if tag.is_wrapper() {
            wrapper = Some(item);
        } else if let Some(parent) = parents.last_mut() {
            item.is_key = parent.expects_key();
            if item.is_key {
                parent.add_key(key_of(payload));
            }
            parent.parts += 1;
            parent.has_untyped_part |= item.is_untyped;
        }
        if tag.has_parts() {
            parents.try_reserve(1)?;
            parents.push(Parent {
                item,
                parts: 0,
                key: 0,
                all_keys: 0,
                is_flattened: tag == Tag::Map && matches!(payload, Payload::SizeHint(None)),
                has_untyped_part: false,
            });
        } else if tag != Tag::Skipped {
            visit(item)?;
        }
    }
    Ok(())
}

fn type_of(tag: Tag, payload: Payload<'_>) -> u64 {
    // Two tags that stand for values of one Rust type count as one.
    let tag = match tag {
        Tag::None => Tag::Some,
        Tag::UnitVariant => Tag::Variant,
        Tag::RawPath => Tag::Str,
        other => other,
    };
    match payload {
        Payload::TypeName(name) | Payload::UnitVariant(name, _) => mix(tag as u64, name),
        _ => tag as u64,
    }
}

/// What tells a key from the others. All long ones count as one, since any of them may be the bulk.
fn key_of(payload: Payload<'_>) -> Payload<'_> {
    match payload {
        Payload::Bytes(bytes) if bytes.len() >= super::BULK => Payload::Bulk,
        other => other,
    }
}

#[inline]
fn mix(hash: u64, more: impl Hash) -> u64 {
    let mut mixer = Mixer(0);
    (hash, more).hash(&mut mixer);
    mixer.0
}

/// A quick hash. A worker gains nothing from a collision, since it could send any value anyway.
#[derive(Default)]
pub(super) struct Mixer(u64);

impl Hasher for Mixer {
    #[inline]
    fn write_u64(&mut self, word: u64) {
        let product = u128::from(self.0 ^ word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        for chunk in bytes.chunks(size_of::<u64>()) {
            let word = chunk
                .iter()
                .fold(0, |word, &byte| word << 8 | u64::from(byte));
            self.write_u64(word);
        }
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
