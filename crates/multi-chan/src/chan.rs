//! The handle.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use multi_core::Context;
use multi_wire::codec;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};
use crate::ring::Ring;
use crate::scratch::Scratch;
use crate::wait::Wait;
use crate::{send, sendable};

/// Room for 16 MiB of data and the lengths that its encoding adds.
const DEFAULT_CAPACITY: usize = (16 << 20) + (4 << 10);

/// A typed, bounded, many-to-many queue for forked processes and threads alike.
///
/// Make it before the fork, or with [`sendable`](Self::sendable) for a `Pool`. Every handle can
/// send and receive, and each message goes to one receiver, in the order of sending. Dropping
/// handles never closes a channel, because a fork copies them all: call [`close`](Self::close), or
/// receive with a [`Context`].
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
///
/// # When a process dies or stops
///
/// | Event | Effect |
/// |---|---|
/// | A sender is killed. | Its message arrives whole or not at all. Other senders go on within milliseconds, even while it is a zombie. |
/// | A receiver is killed. | The message that it had taken is lost. |
/// | Either is killed just before it would wake a sleeper, or just as it is woken. | A sleeper wakes by itself: after 20 ms on a busy channel, and 500 ms at most. |
/// | A receiver is stopped. | Nobody waits for it. |
/// | A sender is stopped while it copies a message in. | Other senders wait until it continues or dies. Receiving, `close` and cancellation still work. |
/// | A process overwrites the shared memory. | Impossible lengths and positions give `Corrupted`. There is no checksum, so messages can also be changed, lost or repeated unseen. The others stay memory-safe. |
///
/// # Limits
///
/// - Senders are not served in order. A large message can wait while small ones keep the channel full.
/// - A blocked call wakes twice a second, to look for a lost wake-up.
/// - The channels of a process share one descriptor, unless they are sendable. If a process closes a
///   channel's descriptor between two sends, the others take it for dead, and messages can be torn.
/// - On macOS that descriptor, and a sendable channel's memory, is a nameless file in the temporary directory.
///
/// A message's `Serialize` and `Deserialize` may panic, take long or use the same channel, and hold up nobody
/// else. The memory is released when the last process drops its last handle.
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
    /// each at a cost of its size and 9 to 16 bytes more.
    ///
    /// # Errors
    ///
    /// As [`new`](Self::new), or `InvalidInput` if `bytes` is zero or over 1 TiB.
    pub fn with_capacity(bytes: usize) -> io::Result<Self> {
        Ring::new(bytes).map(Arc::new).map(Self::on)
    }

    /// As [`with_capacity`](Self::with_capacity), but the channel can also stand in the argument or
    /// value of a `Pool` task, for progress or partial results.
    ///
    /// Pass it to the task. A worker is a fresh start of the program, so a channel in a `static` is
    /// made anew there, and what a task sends on that one reaches nobody.
    ///
    /// # Errors
    ///
    /// As `with_capacity`, or `FileTooLarge` if the channel is larger than `ulimit -f`. Each such
    /// channel takes a descriptor in each process that has a handle.
    pub fn sendable(bytes: usize) -> io::Result<Self> {
        sendable::create(bytes).map(Self::on)
    }

    fn on(ring: Arc<Ring>) -> Self {
        let message = PhantomData;
        Self { ring, message }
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
    /// A value that holds a string or a slice of numbers of 16 KiB or more may be serialized twice.
    /// So may one of at most 8 bytes whose encoding takes over 16.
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
        send::send(&self.ring, value, Wait::Forever).map_err(|error| error.or_cancelled(None))
    }

    /// As [`send`](Self::send), but it does not wait for room.
    ///
    /// It does wait while other senders copy their messages in, for a second at most.
    ///
    /// # Errors
    ///
    /// As `send`, or [`TrySendError::Full`].
    pub fn try_send(&self, value: &T) -> Result<(), TrySendError> {
        send::send(&self.ring, value, Wait::Never)
    }

    /// As [`send`](Self::send), but it gives up when `context` ends.
    ///
    /// # Errors
    ///
    /// As `send`, or [`SendError::Cancelled`]. A context that has already ended gives that even
    /// if there is room, so a loop of sends stops.
    pub fn send_until(&self, context: &Context, value: &T) -> Result<(), SendError> {
        context.check().map_err(SendError::Cancelled)?;
        send::send(&self.ring, value, Wait::UntilCancelled(context))
            .map_err(|error| error.or_cancelled(Some(context)))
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
        self.receive(Wait::Forever)
            .map_err(|error| error.or_cancelled(None))
    }

    /// As [`recv`](Self::recv), but it never blocks.
    ///
    /// # Errors
    ///
    /// As `recv`, or [`TryRecvError::Empty`].
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.receive(Wait::Never)
    }

    /// As [`recv`](Self::recv), but it blocks for at most `timeout`.
    ///
    /// # Errors
    ///
    /// As `recv`, or [`RecvTimeoutError::Timeout`].
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        let deadline = Instant::now().checked_add(timeout);
        self.receive(deadline.map_or(Wait::Forever, Wait::Until))
            .map_err(TryRecvError::or_timeout)
    }

    /// As [`recv`](Self::recv), but it gives up once `context` has ended and the channel is empty.
    ///
    /// # Errors
    ///
    /// As `recv`, or [`RecvError::Cancelled`].
    pub fn recv_until(&self, context: &Context) -> Result<T, RecvError> {
        self.receive(Wait::UntilCancelled(context))
            .map_err(|error| error.or_cancelled(Some(context)))
    }

    #[inline(always)]
    fn receive(&self, wait: Wait<'_>) -> Result<T, TryRecvError> {
        match codec::is_short::<T>()
            .then(|| self.ring.pop_short())
            .flatten()
        {
            Some((bytes, frame)) => {
                codec::decode(&bytes[..frame.body]).map_err(TryRecvError::Codec)
            }
            None => self.receive_any(wait),
        }
    }

    #[inline(never)]
    fn receive_any(&self, wait: Wait<'_>) -> Result<T, TryRecvError> {
        Scratch::with(|scratch| {
            let mut bulk = Vec::new();
            let popped = self.ring.pop(&mut scratch.body, &mut bulk, wait);
            let decoded = match popped.map_err(TryRecvError::from_ring)? {
                Ok(()) => codec::decode_apart(&scratch.body, bulk),
                Err(_) => Err(codec::no_memory_for::<T>()),
            };
            decoded.map_err(TryRecvError::Codec)
        })
    }
}

impl<T> Clone for Chan<T> {
    fn clone(&self) -> Self {
        Self::on(Arc::clone(&self.ring))
    }
}

/// Only a [sendable](Chan::sendable) channel can be serialized, and only for a `Pool` task.
impl<T> Serialize for Chan<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        sendable::serialize(&self.ring, serializer)
    }
}

impl<'de, T> Deserialize<'de> for Chan<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        sendable::deserialize(deserializer).map(Self::on)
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
