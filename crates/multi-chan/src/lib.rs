//! [`Chan`], a queue in shared memory between processes that may be killed.
//!
//! `docs/channel.md` in the repository explains how the ring works.

mod error;
mod iter;
mod layout;
mod lock;
mod memory;
mod ring;
mod roster;
mod scratch;
mod send;
mod wait;

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use multi_core::Context;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use error::{RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};
pub use iter::Iter;
pub use multi_wire::CodecError;
#[cfg(feature = "self-describing")]
pub use multi_wire::codec::SelfDescribing;

use error::{RecvFailure, SendFailure};
use multi_wire::codec;
use ring::{Ring, Stop};
use scratch::Scratch;
use wait::Patience;

/// Room for 16 MiB of data and the lengths that its encoding adds.
const DEFAULT_CAPACITY: usize = (16 << 20) + (4 << 10);

/// A typed, bounded, many-to-many queue for forked processes and threads alike.
///
/// Make it before the fork. Every handle can send and receive, and each message goes to one
/// receiver, in the order of sending. Dropping handles never closes a channel, because a fork
/// copies them all: call [`close`](Self::close), or receive with a [`Context`].
///
/// A process that is killed in the middle of a call loses at most the one message in its hands.
/// The others carry on, and see no torn or repeated message.
///
/// ```
/// use multi_chan::Chan;
///
/// let chan = Chan::<String>::new()?;
/// std::thread::scope(|s| {
///     s.spawn(|| {
///         chan.send(&"hello".to_owned()).unwrap();
///         chan.close();
///     });
///     assert_eq!(chan.iter().collect::<Vec<_>>(), ["hello"]);
/// });
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Chan<T> {
    ring: Arc<Ring>,
    /// Only bytes are stored, so a handle is `Send + Sync` whatever `T` is.
    message: PhantomData<fn(T) -> T>,
}

impl<T> Chan<T> {
    /// A channel that holds a little over 16 MiB. Its memory is touched only as it is used.
    ///
    /// # Errors
    ///
    /// The OS refused the memory, or the one descriptor that all channels of a process share.
    pub fn new() -> io::Result<Self> {
        Self::with_capacity(DEFAULT_CAPACITY)
    }

    /// A channel whose largest message encodes to `bytes` bytes. Smaller messages share that room,
    /// each at a cost of 8 bytes plus its size rounded up to a multiple of 8.
    ///
    /// # Errors
    ///
    /// As [`new`](Self::new), or `InvalidInput` if `bytes` is zero or over 1 TiB.
    pub fn with_capacity(bytes: usize) -> io::Result<Self> {
        Ok(Self {
            ring: Arc::new(Ring::new(bytes)?),
            message: PhantomData,
        })
    }

    /// The encoded size of the largest message that fits, in bytes.
    #[must_use]
    pub fn capacity(&self) -> usize {
        self.ring.capacity()
    }

    /// Refuses further messages, in every process, and wakes all who wait. Messages already sent
    /// can still be received. It never blocks, and a second call does nothing.
    pub fn close(&self) {
        self.ring.close();
    }

    /// Whether any handle has closed the channel. It may still hold messages.
    #[must_use]
    pub fn is_closed(&self) -> bool {
        self.ring.is_closed()
    }
}

impl<T: Serialize + DeserializeOwned> Chan<T> {
    /// Sends a copy of `value`, and blocks while there is no room for it.
    ///
    /// A value that holds a string or byte string of 16 KiB or more may be serialized twice.
    ///
    /// # Errors
    ///
    /// The channel is closed or corrupted, or the value cannot be encoded or can never fit.
    /// Nothing was sent.
    ///
    /// # Panics
    ///
    /// If the value's `Serialize` does. Nothing was sent, and the channel stays usable.
    #[inline]
    pub fn send(&self, value: &T) -> Result<(), SendError> {
        send::send(&self.ring, value, Patience::Endless)
            .map_err(|failure| failure.or_cancelled(None))
    }

    /// As [`send`](Self::send), but it does not wait for room.
    ///
    /// It does wait its turn while other senders copy their messages in, for a second at most.
    ///
    /// # Errors
    ///
    /// As `send`, or [`TrySendError::Full`].
    pub fn try_send(&self, value: &T) -> Result<(), TrySendError> {
        send::send(&self.ring, value, Patience::None).map_err(SendFailure::or_full)
    }

    /// As [`send`](Self::send), but it gives up when `context` ends.
    ///
    /// # Errors
    ///
    /// As `send`, or [`SendError::Cancelled`]. A context that has already ended gives that even
    /// if there is room, so a loop of sends stops.
    pub fn send_until(&self, context: &Context, value: &T) -> Result<(), SendError> {
        context.check().map_err(SendError::Cancelled)?;
        send::send(&self.ring, value, Patience::While(context))
            .map_err(|failure| failure.or_cancelled(Some(context)))
    }

    /// Takes the oldest message, and blocks while there is none.
    ///
    /// # Errors
    ///
    /// The channel is closed and empty, or corrupted. Or the message cannot be decoded; it is
    /// then gone, and the next call takes the next one.
    ///
    /// # Panics
    ///
    /// If the type's `Deserialize` does. That message is gone, and the channel stays usable.
    #[inline]
    pub fn recv(&self) -> Result<T, RecvError> {
        self.receive(Patience::Endless)
            .map_err(|failure| failure.or_cancelled(None))
    }

    /// As [`recv`](Self::recv), but it never blocks.
    ///
    /// # Errors
    ///
    /// As `recv`, or [`TryRecvError::Empty`].
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.receive(Patience::None).map_err(RecvFailure::or_empty)
    }

    /// As [`recv`](Self::recv), but it blocks for at most `timeout`.
    ///
    /// # Errors
    ///
    /// As `recv`, or [`RecvTimeoutError::Timeout`].
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        let deadline = Instant::now().checked_add(timeout);
        self.receive(deadline.map_or(Patience::Endless, Patience::Until))
            .map_err(RecvFailure::or_timeout)
    }

    /// As [`recv`](Self::recv), but it gives up once `context` has ended and the channel is empty.
    ///
    /// # Errors
    ///
    /// As `recv`, or [`RecvError::Cancelled`].
    pub fn recv_until(&self, context: &Context) -> Result<T, RecvError> {
        self.receive(Patience::While(context))
            .map_err(|failure| failure.or_cancelled(Some(context)))
    }

    /// Blocks for each message in turn, until the channel is closed and empty.
    ///
    /// The iterator panics where [`recv`](Self::recv) would report a message that cannot be
    /// decoded, or a corrupted channel.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter::new(self, None)
    }

    /// As [`iter`](Self::iter), but it also ends once `context` has ended and the channel is empty.
    /// With a group's `done()` it yields all that the group's tasks send.
    pub fn iter_until(&self, context: &Context) -> Iter<'_, T> {
        Iter::new(self, Some(context.clone()))
    }

    #[inline]
    fn receive(&self, patience: Patience<'_>) -> Result<T, RecvFailure> {
        Scratch::with(|scratch| {
            let bulk = self.ring.pop(&mut scratch.body, patience)?;
            codec::decode_apart(&scratch.body, bulk).map_err(RecvFailure::Codec)
        })
    }
}

impl<T> Clone for Chan<T> {
    fn clone(&self) -> Self {
        Self {
            ring: Arc::clone(&self.ring),
            message: PhantomData,
        }
    }
}

impl<T> fmt::Debug for Chan<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Chan")
            .field("capacity", &self.capacity())
            .field("closed", &self.is_closed())
            .finish_non_exhaustive()
    }
}
