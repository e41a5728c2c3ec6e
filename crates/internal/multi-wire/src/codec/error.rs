//! What can go wrong with a value, and what to tell its author.

use std::any::type_name;
use std::collections::TryReserveError;
use std::fmt::{self, Display};

use multi_os::TooDeep;

/// A value could not be encoded for another process, or decoded on arrival.
///
/// The message names the type, the likely cause and the remedy.
///
/// # What cannot pass
///
/// | The value | What to do |
/// |---|---|
/// | Is a variant of an `untagged` enum, and an earlier variant of other types accepts it. | Reorder the variants, or give the enum a tag. Of two variants that write just the same, the first arrives. |
/// | Is a struct with `flatten` that comes back with other fields than it wrote. That looks just like a wrong variant. | Leave out `flatten`, or give a `skip_deserializing` field `skip`. |
/// | Has a 128-bit number, a path that is not UTF-8 or a time before 1970 inside `flatten`, `untagged` or a `tag` without `content`. Such a path or time also fails behind `transparent` or serde code of your own. | Send a string, an `OsString` or signed seconds there. |
/// | Nests too deeply for the stack that the thread has left. Inside those attributes the bound is about 2,000 levels, and on a coroutine's stack it is 1,024. | Send a tree as a `Vec` of nodes with indexes. |
/// | Does not fit in the memory that is left. A collection other than a `Vec` needs room to double. | Send less at a time. |
///
/// The last two rest on estimates. A `Deserialize` that allocates far more than it reads can still run out
/// of memory, and a deep type with very large boxed fields inside those attributes can still overflow the
/// stack. A worker with a `memory_limit` makes no estimate of memory.
///
/// An IPv6 socket address keeps its scope, but not its flow label.
///
/// # Size
///
/// `max_result_size` and a channel's capacity count encoded bytes. A float takes 4 or 8, an integer takes one
/// for each 7 bits that it uses, and a string takes its length and a few more. Each part of a larger value
/// adds a byte, and each field one or two. A name of up to 64 bytes is written only once in a message.
///
/// Inside `flatten`, `untagged` and `tag`, serde takes 32 bytes of memory for each element as it reads. So use
/// `serde_bytes` or `SharedBytes` for a large buffer there.
///
/// # Serde code can run twice
///
/// The receiver runs `Serialize` to check a value that has `untagged`, `tag`, `flatten` or a dynamic type in
/// it. It may also repeat a `Deserialize` that has failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CodecError(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    message: String,
    too_large: bool,
    /// Whether the stack or the memory has run out, so that no other attempt would do better.
    exhausted: bool,
}

/// An error with this `message`, which may be one that another process has reported.
pub fn error_from_parts(message: String, too_large: bool) -> CodecError {
    CodecError(Box::new(Details {
        message,
        too_large,
        exhausted: false,
    }))
}

/// Whether encoding stopped at its size limit.
pub fn is_too_large(error: &CodecError) -> bool {
    error.0.too_large
}

/// The error for a message of type `T` that has arrived, and for whose bytes there is no memory.
pub fn no_memory_for<T>() -> CodecError {
    Error::no_memory().decoding::<T>()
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

const FLATTEN: &str = "send it in a flat form such as a `Vec`";
const BUFFERED: &str = "`#[serde(flatten)]`, `tag` or `untagged`";

macro_rules! messages {
    ($make:ident: $($name:ident($($argument:ident: $type:ty),*) => $text:literal,)*) => {
        impl Error {$(
            #[cold]
            pub(super) fn $name($($argument: $type),*) -> Self {
                Self::$make(format_args!($text))
            }
        )*}
    };
}

messages! { exhausted:
    too_deep(most: u32) => "it nests more than {most} levels deep; {FLATTEN}",
    out_of_stack() =>
        "it nests too many levels deep for the stack that this thread has left; \
         {FLATTEN}, or use a thread with a larger stack",
    too_deep_to_buffer() =>
        "it nests too many levels deep inside {BUFFERED}, where serde may copy it at each level; \
         {FLATTEN}",
    no_memory() => "there is not enough memory for it; send less at a time",
}

messages! { new:
    malformed() =>
        "its bytes are not a value's; its `Serialize` has probably ignored an error, or its \
         process has overwritten memory",
    // The output has refused some bytes. It knows why, and its error takes the place of this one.
    no_room() => "there is no room for more of it",
    unread() => "it reads less than it writes; make its `Serialize` and `Deserialize` agree",
    ambiguous() =>
        "a part of it came back as another type, probably because an earlier variant of an \
         `#[serde(untagged)]` enum accepts a later one's value; reorder the variants, or give \
         the enum a tag",
    lost_null() =>
        "one part of it can be read only as JSON shows it, and there another part's `Some(None)` \
         becomes `None`; send the two parts apart",
    hidden_path() =>
        "a path that is not UTF-8 cannot pass inside {BUFFERED}, or through serde code of the \
         type's own; send an `OsString` there",
    hidden_time() =>
        "a `SystemTime` before 1970 cannot pass inside {BUFFERED}, behind a pointer, or through \
         serde code of the type's own; send signed seconds and nanoseconds there",
}

impl Error {
    #[cold]
    fn new(message: impl Display) -> Self {
        Self(error_from_parts(message.to_string(), false))
    }

    fn exhausted(message: impl Display) -> Self {
        let mut error = Self::new(message);
        error.0.0.exhausted = true;
        error
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.0.0.exhausted
    }

    #[cold]
    pub(super) fn too_large(limit: usize) -> Self {
        let message =
            format!("it takes more than the limit of {limit} bytes; raise the limit or send less");
        Self(error_from_parts(message, true))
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
        error_from_parts(message, is_too_large(&self.0))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

impl From<TryReserveError> for Error {
    #[cold]
    fn from(_: TryReserveError) -> Self {
        Self::no_memory()
    }
}

impl From<TooDeep> for Error {
    #[cold]
    fn from(error: TooDeep) -> Self {
        match error {
            TooDeep::Levels(most) => Self::too_deep(most),
            TooDeep::Stack => Self::out_of_stack(),
        }
    }
}

impl serde::ser::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        // Two of serde's own refusals, which do not say what to do.
        match &*message.to_string() {
            "path contains invalid UTF-8 characters" => Self::hidden_path(),
            "SystemTime must be later than UNIX_EPOCH" => Self::hidden_time(),
            message => Self::new(message),
        }
    }
}

impl serde::de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message)
    }
}
