//! [`Chan`], a queue in shared memory between processes that may be killed.
//!
//! # How the ring works
//!
//! The channel is one shared mapping: a header, then a ring of frames. The header holds the
//! *head* (the oldest frame), the *tail* (the end of the newest), a lock for senders, and a word for
//! each side to sleep on. Positions count laps as well as bytes, so an old one is not mistaken for a
//! new one. All of it is accessed through atomics, and every length and position is checked before use.
//!
//! **Each visible step is one atomic write.** That is why a process may die at any instruction.
//!
//! **To send**, a thread encodes the value into a private buffer, takes the lock, copies the frame in
//! beyond the tail, and moves the tail over it. Until then the frame does not exist. The closed flag is
//! a bit of the tail, so a send that races a close is either received or refused.
//!
//! **To receive**, a thread copies the frame at the head out, and then moves the head with a
//! compare-and-swap. If another receiver was first, the copy may be torn, and is discarded unread.
//! Receivers hold no lock, and decode only their private copy.
//!
//! **The lock** holds a token that names its holder's process. Before its first send, a process takes an
//! `fcntl` lock on the byte that its token numbers, in the empty file or a sendable channel's own. A
//! sender that has waited a millisecond asks the kernel whether that byte is still locked, and takes
//! over if it is not. Unlike a pid, the byte is free for a zombie and is not inherited by a later
//! process. A process that has lost the descriptor before its first send falls back on pids.
//!
//! A process loses that lock when it closes any descriptor of the file, and copies of a sendable
//! channel's arrive with every task. So a copy is closed only while no thread of the process holds the
//! send lock, and the next send takes a new token.
//!
//! **A long string or slice** (the first of 16 KiB or more in a message) skips the private buffers: it
//! is copied straight into the ring, and straight out into the received value. The rest of `Serialize`
//! then runs with the lock marked *stealable*, which lets any waiting sender take it. If one does, the
//! first sender encodes its value again.
//!
//! **A short message**, such as a number, is encoded and decoded on the stack, with no buffer.
//!
//! **Rewinding.** Every 64 KiB, and whenever a receiver is asleep, a sender looks whether the ring is empty,
//! and if so moves the head and then the tail to the front. A channel whose receivers keep up therefore stays in a few cached pages.
//! Whoever takes over from a dead sender completes a half-done rewind.
//!
//! **Sleeping.** A waiter spins, yields, then marks its side's word and sleeps on it (a futex on Linux,
//! `os_sync_wait_on_address` on macOS). The other side makes a wake-up call only if it sees the mark. That
//! clears the mark and wakes one waiter, which sets it again, takes its message or its room, and wakes the
//! next if more is left. All are woken by `close`, by the cancellation of one of them, and when the woken
//! sender's message does not fit but a shorter one that waits would.

mod chan;
mod error;
mod iter;
mod layout;
mod liveness;
mod lock;
mod memory;
mod ring;
mod scratch;
mod send;
mod sendable;
mod wait;

pub use chan::Chan;
pub use error::{RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};
pub use iter::Iter;
pub use multi_wire::CodecError;
