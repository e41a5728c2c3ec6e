//! The way round the compact format's limits.
//!
//! Its format records serde's whole data model, with a hash of each type's name. A reader sees no
//! more of that than JSON would show, so that it takes what it takes there. The rest is for
//! [`compare`], which finds a part that has come back as another type.

pub(super) mod compare;
mod decoder;
mod encoder;
mod token;

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};

use super::error::Error;
use crate::attach::table::CodecCall;

/// By this name the compact format knows the wrapper's bytes, to have them compared. The wrapper
/// cannot do that itself, as its `Deserialize` may not ask for `Serialize`.
pub(super) const NAME: &str = "$multi::SelfDescribing";

/// Sends a value with its field names and types.
///
/// Use it for types that the compact format refuses: those with `#[serde(flatten)]`, `untagged`,
/// `tag` or `skip_serializing_if`, and `serde_json::Value`. It is slower and larger, so wrap only
/// the part that needs it. In a text format such as JSON the wrapper has no effect.
///
/// Serde gives an untagged enum the first variant that accepts the value. If that one writes other
/// types than were sent, decoding fails. Variants that write just the same cannot be told apart.
///
/// Maps and sequences nested 256 deep fail to decode, and so does what the stack has no room for.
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

/// Under another format the value is a message of its own, which carries no descriptors.
fn enter_unless_ours<E>() -> Option<CodecCall> {
    (!Error::is::<E>()).then(CodecCall::enter)
}

impl<T: Serialize> Serialize for SelfDescribing<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            return self.0.serialize(serializer);
        }
        let _call = enter_unless_ours::<S::Error>();
        let bytes = encoder::encode(&self.0).map_err(ser::Error::custom)?;
        serializer.serialize_newtype_struct(NAME, serde_bytes::Bytes::new(&bytes))
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for SelfDescribing<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return T::deserialize(deserializer).map(Self);
        }
        let _call = enter_unless_ours::<D::Error>();
        deserializer
            .deserialize_newtype_struct(NAME, Unpack(PhantomData))
            .map(Self)
    }
}

struct Unpack<T>(PhantomData<T>);

impl<'de, T: DeserializeOwned> Visitor<'de> for Unpack<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the bytes of a `SelfDescribing`")
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        deserializer.deserialize_bytes(self)
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<T, E> {
        decoder::decode(bytes).map_err(E::custom)
    }
}
