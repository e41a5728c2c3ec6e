//! The form that a `SharedBytes`, a `Descriptor` or a `Chan` has in a message.
//!
//! It is a struct of one field, since serde lets only structs and maps be flattened or be the data of
//! an internally tagged variant. The field is named after the [`Kind`], so that one type never reads
//! another's descriptor.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde::ser::{Serialize, SerializeStruct, Serializer};

/// What an envelope holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A `SharedBytes`.
    Bytes,
    /// A `Descriptor`.
    Descriptor,
    /// A sendable `Chan`.
    Chan,
}

impl Kind {
    /// The name of the struct, and of its field.
    fn name(self) -> &'static [&'static str; 1] {
        match self {
            Self::Bytes => &["$SharedBytes"],
            Self::Descriptor => &["$Descriptor"],
            Self::Chan => &["$Chan"],
        }
    }

    /// Writes `contents` in an envelope of this kind.
    pub fn wrap<S: Serializer>(
        self,
        contents: &impl Serialize,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        let [name] = self.name();
        let mut envelope = serializer.serialize_struct(name, 1)?;
        envelope.serialize_field(name, contents)?;
        envelope.end()
    }

    /// Reads what [`wrap`](Self::wrap) wrote.
    pub fn unwrap<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
        self,
        deserializer: D,
    ) -> Result<T, D::Error> {
        let name = self.name();
        deserializer.deserialize_struct(name[0], name, Unwrap(name[0], PhantomData))
    }
}

struct Unwrap<T>(&'static str, PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Unwrap<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a `{}`", self.0.trim_start_matches('$'))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<T, A::Error> {
        match fields.next_key::<String>()? {
            Some(name) if name == self.0 => fields.next_value(),
            _ => Err(de::Error::invalid_type(de::Unexpected::Map, &self)),
        }
    }
}
