//! What can go wrong with a value, and what to tell its author.

use std::any::type_name;
use std::error::Error;
use std::fmt::{self, Display};

use super::MAX_DEPTH;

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
    pub(super) fn encoding<T: ?Sized>(fault: Fault) -> Self {
        Self::new("encode", type_name::<T>(), fault)
    }

    pub(super) fn decoding<T>(fault: Fault) -> Self {
        Self::new("decode", type_name::<T>(), fault)
    }

    #[cold]
    fn new(verb: &str, type_name: &str, fault: Fault) -> Self {
        let too_large = matches!(*fault.0, Problem::TooLarge { .. });
        Self::from_parts(format!("cannot {verb} `{type_name}`: {fault}"), too_large)
    }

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

impl Error for CodecError {}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Problem {
    TooLarge { limit: usize },
    TooDeep,
    UnknownLength,
    WrongLength,
    SkippedField(&'static str),
    FieldCount(&'static str),
    NeedsNames,
    OtherVariant,
    LeftOver(usize),
    Malformed,
    Custom(String),
}

const WRAP: &str =
    "wrap the value in `multi_proc::SelfDescribing` (cargo feature `self-describing`)";
const DISAGREE: &str = "its `Serialize` and `Deserialize` probably disagree, as they do with \
    `#[serde(skip)]` on an enum variant that is not last";

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge { limit } => write!(
                f,
                "it takes more than the limit of {limit} bytes; raise the limit or send less"
            ),
            Self::TooDeep => write!(
                f,
                "it nests more than {MAX_DEPTH} levels deep; send it in a flat form such as a `Vec`"
            ),
            Self::UnknownLength => write!(
                f,
                "it has a map or sequence of unknown length, probably from `#[serde(flatten)]` or \
                 an iterator; {WRAP}"
            ),
            Self::WrongLength => f.write_str(
                "its `Serialize` announced one number of elements and wrote another; correct it",
            ),
            Self::SkippedField(field) => write!(
                f,
                "field `{field}` was left out by `#[serde(skip_serializing_if)]`; remove the \
                 attribute, or {WRAP}"
            ),
            Self::FieldCount(name) => write!(
                f,
                "`{name}` writes other fields than it reads, probably because of \
                 `#[serde(skip_serializing)]`, `skip_serializing_if`, `skip_deserializing`, `tag` \
                 or a skipped enum variant; remove the attribute, or {WRAP}"
            ),
            Self::NeedsNames => write!(
                f,
                "it needs a format that carries names and types, probably because of \
                 `#[serde(untagged)]`, `#[serde(tag)]` or a `serde_json::Value`; {WRAP}"
            ),
            Self::OtherVariant => write!(
                f,
                "an enum in it came back as another variant, probably because of `#[serde(skip)]` \
                 on a variant that is not last; move skipped variants to the end, or {WRAP}"
            ),
            Self::LeftOver(count) => {
                write!(f, "{count} byte(s) were left over; {DISAGREE}; {WRAP}")
            }
            Self::Malformed => write!(f, "the bytes do not fit the type; {DISAGREE}; {WRAP}"),
            Self::Custom(message) => f.write_str(message),
        }
    }
}

/// A [`Problem`] on its way up through serde, boxed to keep every `Result` there small.
#[derive(Debug)]
pub(super) struct Fault(Box<Problem>);

impl From<Problem> for Fault {
    #[cold]
    fn from(problem: Problem) -> Self {
        Self(Box::new(problem))
    }
}

impl Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for Fault {}

impl serde::ser::Error for Fault {
    fn custom<T: Display>(message: T) -> Self {
        Problem::Custom(message.to_string()).into()
    }
}

impl serde::de::Error for Fault {
    fn custom<T: Display>(message: T) -> Self {
        Problem::Custom(message.to_string()).into()
    }
}
