//! The way round the compact format's limits.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};

/// Lower than the compact format's limit, because buffering types use far more stack per level.
const MAX_DEPTH: usize = 256;

/// Sends a value with its field names and types, as MessagePack.
///
/// Use it for types that the compact format refuses: those with `#[serde(flatten)]`, `untagged`,
/// `tag` or `skip_serializing_if`, and `serde_json::Value`. It is slower and larger, so wrap only
/// the part that needs it. In a text format such as JSON the wrapper has no effect.
///
/// As in JSON, `Some(x)` comes back as `None` where `x` itself is written as null: `None`, `()` or
/// `Value::Null`. Maps and sequences nested 256 deep fail to decode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SelfDescribing<T>(pub T);

impl<T> SelfDescribing<T> {
    /// Unwraps the value.
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T> From<T> for SelfDescribing<T> {
    fn from(value: T) -> Self {
        Self(value)
    }
}

impl<T> Deref for SelfDescribing<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for SelfDescribing<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T: Serialize> Serialize for SelfDescribing<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            return self.0.serialize(serializer);
        }
        // Serde replays buffered content as human-readable whatever the format said, so a type
        // such as `IpAddr` survives `flatten` only if it was written that way.
        let mut packer = rmp_serde::Serializer::new(Vec::new())
            .with_struct_map()
            .with_human_readable();
        self.0.serialize(&mut packer).map_err(ser::Error::custom)?;
        serializer.serialize_bytes(packer.get_ref())
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for SelfDescribing<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return T::deserialize(deserializer).map(Self);
        }
        deserializer
            .deserialize_bytes(Unpack(PhantomData))
            .map(Self)
    }
}

struct Unpack<T>(PhantomData<T>);

impl<T: DeserializeOwned> Visitor<'_> for Unpack<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MessagePack bytes")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<T, E> {
        let mut rest = bytes;
        let mut unpacker = rmp_serde::Deserializer::new(&mut rest).with_human_readable();
        unpacker.set_max_depth(MAX_DEPTH);
        let value = T::deserialize(&mut unpacker).map_err(E::custom)?;
        match rest.len() {
            0 => Ok(value),
            count => Err(E::custom(format_args!("{count} byte(s) were left over"))),
        }
    }
}
