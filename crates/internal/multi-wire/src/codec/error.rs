//! What can go wrong with a value, and what to tell its author.

use std::any::type_name;
use std::fmt::{self, Display};

/// A value could not be encoded for another process, or decoded on arrival.
///
/// The message names the type, the likely cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CodecError(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    message: String,
    too_large: bool,
}

impl CodecError {
    /// Rebuilds one that another process has reported.
    pub(crate) fn from_parts(message: String, too_large: bool) -> Self {
        Self(Box::new(Details { message, too_large }))
    }

    pub(crate) fn is_too_large(&self) -> bool {
        self.0.too_large
    }
}

/// Whether encoding stopped at its size limit.
pub fn is_too_large(error: &CodecError) -> bool {
    error.is_too_large()
}

impl Display for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for CodecError {}

/// A [`CodecError`] on its way up through serde, before it names the type. It is one pointer, to
/// keep every `Result` there small.
#[derive(Debug)]
pub(super) struct Error(CodecError);

pub(super) type Result<T = ()> = std::result::Result<T, Error>;

const WRAP: &str =
    "wrap the value in `multi_proc::SelfDescribing` (cargo feature `self-describing`)";
const DISAGREE: &str = "its `Serialize` and `Deserialize` probably disagree, as they do with \
    `#[serde(skip)]` on an enum variant that is not last";
const FLATTEN: &str = "send it in a flat form such as a `Vec`";

macro_rules! messages {
    ($($(#[$attribute:meta])* $name:ident($($argument:ident: $type:ty),*) => $text:literal,)*) => {
        impl Error {$(
            $(#[$attribute])*
            #[cold]
            pub(super) fn $name($($argument: $type),*) -> Self {
                Self::new(format_args!($text))
            }
        )*}
    };
}

messages! {
    too_deep(most: u32) => "it nests more than {most} levels deep; {FLATTEN}",
    out_of_stack() =>
        "it nests too many levels deep for the stack that this thread has left; \
         {FLATTEN}, or use a thread with a larger stack",
    unknown_length() =>
        "it has a map or sequence of unknown length, probably from `#[serde(flatten)]` or an \
         iterator; {WRAP}",
    wrong_length() =>
        "its `Serialize` announced one number of elements and wrote another; correct it",
    skipped_field(field: &str) =>
        "field `{field}` was left out by `#[serde(skip_serializing_if)]`; remove the attribute, \
         or {WRAP}",
    field_count(name: &str) =>
        "`{name}` writes other fields than it reads, probably because of \
         `#[serde(skip_serializing)]`, `skip_serializing_if`, `skip_deserializing`, `tag` or a \
         skipped enum variant; remove the attribute, or {WRAP}",
    needs_names() =>
        "it needs a format that carries names and types, probably because of \
         `#[serde(untagged)]`, `#[serde(tag)]` or a `serde_json::Value`; {WRAP}",
    other_variant() =>
        "an enum in it came back as another variant, probably because of `#[serde(skip)]` on a \
         variant that is not last; move skipped variants to the end, or {WRAP}",
    other_shape() =>
        "it reads other types than it writes and came back changed, probably because of \
         `#[serde(from)]`, `try_from` or `deserialize_with` without the matching `into` or \
         `serialize_with`; add that, or {WRAP}",
    left_over(count: usize) => "{count} byte(s) were left over; {DISAGREE}; {WRAP}",
    malformed() => "the bytes do not fit the type; {DISAGREE}; {WRAP}",
    #[cfg(feature = "self-describing")]
    ambiguous() =>
        "a part of it came back as another type, probably because an earlier variant of an \
         `#[serde(untagged)]` enum accepts a later one's value; reorder the variants, or give \
         the enum a tag",
    #[cfg(feature = "self-describing")]
    unread() => "it reads less than it writes; make its `Serialize` and `Deserialize` agree",
}

impl Error {
    #[cold]
    fn new(message: impl Display) -> Self {
        Self(CodecError::from_parts(message.to_string(), false))
    }

    #[cold]
    pub(super) fn too_large(limit: usize) -> Self {
        let message =
            format!("it takes more than the limit of {limit} bytes; raise the limit or send less");
        Self(CodecError::from_parts(message, true))
    }

    /// Whether `E`, the error of some serializer or deserializer, shows it to be this codec's.
    /// Serde's adaptors, as for `flatten` and `untagged`, keep the error of the format under them.
    pub(super) fn is<E>() -> bool {
        typeid::of::<E>() == typeid::of::<Self>()
    }

    pub(super) fn encoding<T: ?Sized>(self) -> CodecError {
        self.naming("encode", type_name::<T>())
    }

    pub(super) fn decoding<T>(self) -> CodecError {
        self.naming("decode", type_name::<T>())
    }

    #[cold]
    fn naming(self, verb: &str, type_name: &str) -> CodecError {
        let message = format!("cannot {verb} `{type_name}`: {self}");
        CodecError::from_parts(message, self.0.is_too_large())
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

impl serde::ser::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message)
    }
}

impl serde::de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message)
    }
}
