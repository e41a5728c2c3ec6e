//! Why a message was not sent or received.

use std::error::Error;
use std::fmt::{self, Display, Formatter};

use multi_core::{Cancelled, Context};
use multi_wire::CodecError;

use crate::ring::RingError;

/// The error of [`Chan::send`](crate::Chan::send) and [`send_until`](crate::Chan::send_until).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum SendError {
    /// The channel is closed.
    Closed,
    /// The context ended. A task that returns this has given up, as with [`Cancelled`] itself.
    Cancelled(Cancelled),
    /// The message would not fit even if the channel were empty.
    TooLarge {
        /// The encoded size of the message, in bytes.
        size: usize,
        /// The channel's capacity, in bytes.
        capacity: usize,
    },
    /// The value cannot be encoded.
    Codec(CodecError),
    /// A stray write has damaged the channel's memory.
    Corrupted,
}

/// The error of [`Chan::try_send`](crate::Chan::try_send).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TrySendError {
    /// There is no room for the message now, or a stopped process is in the middle of a send.
    Full,
    /// The channel is closed.
    Closed,
    /// The message would not fit even if the channel were empty.
    TooLarge {
        /// The encoded size of the message, in bytes.
        size: usize,
        /// The channel's capacity, in bytes.
        capacity: usize,
    },
    /// The value cannot be encoded.
    Codec(CodecError),
    /// A stray write has damaged the channel's memory.
    Corrupted,
}

/// The error of [`Chan::recv`](crate::Chan::recv) and [`recv_until`](crate::Chan::recv_until).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum RecvError {
    /// The channel is closed and empty.
    Closed,
    /// The context ended, and the channel is empty. A task that returns this has given up, as with
    /// [`Cancelled`] itself.
    Cancelled(Cancelled),
    /// A message was taken, and cannot be decoded.
    Codec(CodecError),
    /// A stray write has damaged the channel's memory.
    Corrupted,
}

/// The error of [`Chan::try_recv`](crate::Chan::try_recv).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TryRecvError {
    /// The channel is open and empty.
    Empty,
    /// The channel is closed and empty.
    Closed,
    /// A message was taken, and cannot be decoded.
    Codec(CodecError),
    /// A stray write has damaged the channel's memory.
    Corrupted,
}

/// The error of [`Chan::recv_timeout`](crate::Chan::recv_timeout).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RecvTimeoutError {
    /// No message came in time.
    Timeout,
    /// The channel is closed and empty.
    Closed,
    /// A message was taken, and cannot be decoded.
    Codec(CodecError),
    /// A stray write has damaged the channel's memory.
    Corrupted,
}

/// Writes the messages that all the errors share, and each one's own.
macro_rules! display {
    ($type:ty, $f:ident, $($own:pat => $write:expr),+) => {
        impl Display for $type {
            fn fmt(&self, $f: &mut Formatter<'_>) -> fmt::Result {
                match self {
                    Self::Closed => $f.write_str("the channel is closed"),
                    Self::Codec(error) => error.fmt($f),
                    Self::Corrupted => $f.write_str(
                        "the channel's memory was overwritten, probably by a crashing process; \
                         make a new channel",
                    ),
                    $($own => $write),+
                }
            }
        }
    };
}

display!(SendError, f,
    Self::Cancelled(_) => f.write_str("gave up sending"),
    Self::TooLarge { size, capacity } => too_large(f, *size, *capacity));
display!(TrySendError, f,
    Self::Full => f.write_str("the channel is full"),
    Self::TooLarge { size, capacity } => too_large(f, *size, *capacity));
display!(RecvError, f, Self::Cancelled(_) => f.write_str("gave up receiving"));
display!(TryRecvError, f, Self::Empty => f.write_str("the channel is empty"));
display!(RecvTimeoutError, f, Self::Timeout => f.write_str("timed out waiting for a message"));

fn too_large(f: &mut Formatter<'_>, size: usize, capacity: usize) -> fmt::Result {
    write!(
        f,
        "a message of {size} bytes can never fit a channel of {capacity} bytes; send it in parts, \
         or ask `Chan::with_capacity` for more"
    )
}

/// For the errors that can hold a cancellation, and so cannot derive `PartialEq`.
macro_rules! cancellable {
    ($type:ty $(, $own:pat => $equal:expr)?) => {
        impl Error for $type {
            fn source(&self) -> Option<&(dyn Error + 'static)> {
                match self {
                    Self::Cancelled(cancelled) => Some(cancelled),
                    _ => None,
                }
            }
        }

        /// Cancellations are equal whatever their causes.
        impl PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                match (self, other) {
                    (Self::Codec(ours), Self::Codec(theirs)) => ours == theirs,
                    $($own => $equal,)?
                    _ => std::mem::discriminant(self) == std::mem::discriminant(other),
                }
            }
        }

        impl Eq for $type {}
    };
}

cancellable!(SendError,
    (Self::TooLarge { size: a, capacity: b }, Self::TooLarge { size: c, capacity: d }) =>
        (a, b) == (c, d));
cancellable!(RecvError);

impl Error for TrySendError {}
impl Error for TryRecvError {}
impl Error for RecvTimeoutError {}

// Inside the crate every call fails as its `try_` form does. The caller then says what it means that
// the wait was over.

impl TrySendError {
    pub(super) fn from_ring(error: RingError) -> Self {
        match error {
            RingError::WouldBlock => Self::Full,
            RingError::Closed => Self::Closed,
            RingError::Corrupted => Self::Corrupted,
        }
    }

    #[cold]
    pub(super) fn or_cancelled(self, context: Option<&Context>) -> SendError {
        match self {
            Self::Full => SendError::Cancelled(cancellation(context)),
            Self::Closed => SendError::Closed,
            Self::Corrupted => SendError::Corrupted,
            Self::TooLarge { size, capacity } => SendError::TooLarge { size, capacity },
            Self::Codec(error) => SendError::Codec(error),
        }
    }
}

impl TryRecvError {
    pub(super) fn from_ring(error: RingError) -> Self {
        match error {
            RingError::WouldBlock => Self::Empty,
            RingError::Closed => Self::Closed,
            RingError::Corrupted => Self::Corrupted,
        }
    }

    #[cold]
    pub(super) fn or_cancelled(self, context: Option<&Context>) -> RecvError {
        match self {
            Self::Empty => RecvError::Cancelled(cancellation(context)),
            Self::Closed => RecvError::Closed,
            Self::Corrupted => RecvError::Corrupted,
            Self::Codec(error) => RecvError::Codec(error),
        }
    }

    pub(super) fn or_timeout(self) -> RecvTimeoutError {
        match self {
            Self::Empty => RecvTimeoutError::Timeout,
            Self::Closed => RecvTimeoutError::Closed,
            Self::Corrupted => RecvTimeoutError::Corrupted,
            Self::Codec(error) => RecvTimeoutError::Codec(error),
        }
    }
}

fn cancellation(context: Option<&Context>) -> Cancelled {
    context
        .and_then(|context| context.check().err())
        .expect("a wait without a deadline gives up only when its context has ended")
}
