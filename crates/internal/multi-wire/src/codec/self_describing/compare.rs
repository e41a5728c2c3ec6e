//! Finds a part of a value that has come back as another type.
//!
//! Equal bytes are too much to ask: a hash map has a new order, and a field with
//! `skip_deserializing` is meant to be lost. So this counts the items of each type at each path. A
//! path where one type has lost items and another has gained some is where the value changed.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::token::{self, Label, Payload, Tag};
use crate::codec::error::{Error, Result};

/// A hash of the types and keys that lead to an item.
type Path = u64;
type Type = (Tag, Label);
type Counts = HashMap<(Path, Type), isize>;

/// Compares the encodings that were sent with those of the decoded value.
pub(in crate::codec) fn compare(sent: &[&[u8]], decoded: &[Vec<u8>]) -> Result {
    if sent == decoded {
        return Ok(());
    }
    let mut counts = Counts::new();
    for bytes in sent {
        count(bytes, -1, &mut counts)?;
    }
    for bytes in decoded {
        count(bytes, 1, &mut counts)?;
    }
    let mut signs = HashMap::new();
    for ((path, _), change) in counts.into_iter().filter(|(_, change)| *change != 0) {
        if *signs.entry(path).or_insert(change.signum()) != change.signum() {
            return Err(Error::ambiguous());
        }
    }
    Ok(())
}

/// An item whose parts are being counted.
struct Parent<'a> {
    tag: Tag,
    path: Path,
    parts: usize,
    /// The last part, if that was a string.
    key: &'a [u8],
}

impl Parent<'_> {
    fn next_path(&self) -> Path {
        match self.tag {
            Tag::Seq => self.path,
            Tag::Tuple | Tag::TupleStruct => extend(self.path, self.parts),
            _ if self.parts % 2 == 1 => extend(self.path, self.key),
            _ => self.path,
        }
    }

    fn is_complete(&self) -> bool {
        match self.tag {
            Tag::Some | Tag::NewtypeStruct | Tag::UnitVariant => self.parts == 1,
            Tag::Variant => self.parts == 2,
            Tag::Seq | Tag::Tuple | Tag::TupleStruct | Tag::Map | Tag::Struct => false,
            _ => true,
        }
    }
}

fn extend(path: Path, step: impl Hash) -> Path {
    let mut hasher = DefaultHasher::new();
    (path, step).hash(&mut hasher);
    hasher.finish()
}

fn count(mut bytes: &[u8], step: isize, counts: &mut Counts) -> Result {
    let mut parents: Vec<Parent<'_>> = Vec::new();
    while !bytes.is_empty() {
        let (tag, payload) = token::next(&mut bytes)?;
        if tag == Tag::End {
            parents.pop();
        } else {
            let path = parents.last().map_or(0, Parent::next_path);
            let of_item = type_of(tag, payload);
            *counts.entry((path, of_item)).or_default() += step;
            if let Some(parent) = parents.last_mut() {
                parent.parts += 1;
                parent.key = match payload {
                    Payload::Bytes(key) if tag == Tag::Str => key,
                    _ => &[],
                };
            }
            let (path, parts, key) = (extend(path, of_item), 0, &[][..]);
            if let (Tag::ByteSeq, Payload::Bytes(elements)) = (tag, payload) {
                let of_elements = (path, (Tag::U8, Label::default()));
                *counts.entry(of_elements).or_default() += step * elements.len() as isize;
            }
            parents.push(Parent {
                tag,
                path,
                parts,
                key,
            });
        }
        while parents.pop_if(|parent| parent.is_complete()).is_some() {}
    }
    Ok(())
}

/// Tags that stand for values of one Rust type count as one.
fn type_of(tag: Tag, payload: Payload<'_>) -> Type {
    let tag = match tag {
        Tag::None => Tag::Some,
        Tag::False => Tag::True,
        Tag::ByteSeq => Tag::Seq,
        Tag::UnitVariant => Tag::Variant,
        other => other,
    };
    match payload {
        Payload::Label(label) => (tag, label),
        _ => (tag, Label::default()),
    }
}
