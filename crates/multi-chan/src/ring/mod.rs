//! The queue of frames.
//!
//! Each step that others can see is one atomic write, so a process may die between any two:
//!
//! - A sender takes the lock, copies its frame in beyond the tail, and moves the tail over it.
//! - A receiver copies the frame at the head out, and then moves the head past it. If the head has
//!   moved meanwhile, the copy may be torn, and is thrown away unread. It takes no lock.

use std::collections::TryReserveError;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use multi_core::backend::wake_on_cancel;
use multi_runtime::atomic::AtomicU64;
use multi_runtime::{WaitQueue, spin_until};
use multi_wire::attach::Attachment;
use multi_wire::codec::SHORT;

use crate::layout::{Frame, Layout};
use crate::liveness::{Liveness, LockFile, no_lock_file};
use crate::memory::{self, Header, Memory};
use crate::wait::{Backoff, Wait};

#[cfg(all(test, loom))]
mod models;
mod sender;
#[cfg(all(test, not(loom)))]
mod tests;

pub(super) use sender::Staged;

const MAX_CAPACITY: usize = 1 << 40;

/// Flags in the tail, so that a send and a close cannot both come first.
const CLOSED: u64 = 1;
const CORRUPTED: u64 = 2;
const FLAGS: u64 = CLOSED | CORRUPTED;

/// A receiver that has caught up with a stream pauses for about a microsecond. Each look at the tail
/// takes its cache line from the sender, so one look should find many frames.
const STREAM_SPINS: usize = 80;
/// How many looks pause after one that has found several short frames. With only one, a sender that
/// is late once would be slowed by the looks so much that it never got ahead again. Longer frames
/// have one: they gain more from a ring that is often empty, and so is rewound.
const STREAM_LOOKS: u8 = 4;

const FIRST_SLEEP: Duration = Duration::from_millis(20);
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

/// Why a frame was not pushed or popped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// A whole word, so that a `Result` with it is copied in aligned words.
#[repr(usize)]
pub(super) enum RingError {
    /// It would have to wait, or wait longer.
    WouldBlock,
    Closed,
    Corrupted,
}

/// Whether there was memory to copy a message into. It has been taken from the ring either way.
pub(super) type Copied = Result<(), TryReserveError>;

/// One process's view of a ring.
#[derive(Debug)]
pub(super) struct Ring {
    memory: Memory,
    layout: Layout,
    capacity: usize,
    liveness: Liveness,
    /// A position up to which there is room, in the lap and the stride of a past tail, and a past
    /// tail. While they show room or frames, each side keeps off the line that the other writes.
    room_until: CachePadded<AtomicU64>,
    seen_tail: CachePadded<AtomicU64>,
    /// How many more looks at the tail are to pause first. It is only a hint.
    pauses: CachePadded<AtomicU8>,
}

impl Ring {
    /// A new ring that only a fork passes on.
    pub(super) fn new(capacity: usize) -> io::Result<Self> {
        layout_for(capacity)?;
        Self::map(capacity, Liveness::Inherited(LockFile::shared()?))
    }

    /// A new ring in a file.
    pub(super) fn sendable(capacity: usize) -> io::Result<Self> {
        let len = memory::total_len(layout_for(capacity)?.size());
        let file = multi_os::file::lockable_memory(len).map_err(no_lock_file)?;
        Self::in_file(capacity, Attachment::own(file.into()))
    }

    /// The ring that some process has made with [`sendable`](Self::sendable).
    pub(super) fn in_file(capacity: usize, file: Attachment) -> io::Result<Self> {
        Self::map(capacity, Liveness::Sendable(file))
    }

    fn map(capacity: usize, liveness: Liveness) -> io::Result<Self> {
        let layout = layout_for(capacity)?;
        let file = liveness.attachment().map(AsFd::as_fd);
        let memory = Memory::new(layout.size(), file).map_err(|error| {
            let message = format!(
                "cannot map {capacity} bytes for a channel: {error}; ask `Chan::with_capacity` for less"
            );
            io::Error::new(error.kind(), message)
        })?;
        Ok(Self {
            memory,
            layout,
            capacity,
            liveness,
            room_until: CachePadded::default(),
            seen_tail: CachePadded::default(),
            pauses: CachePadded::default(),
        })
    }

    /// The file of a sendable ring.
    pub(super) fn file(&self) -> Option<&Attachment> {
        self.liveness.attachment()
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline]
    fn header(&self) -> &Header {
        self.memory.header()
    }

    #[inline]
    fn head(&self) -> &AtomicU64 {
        &self.header().head
    }

    #[inline]
    fn tail(&self) -> &AtomicU64 {
        &self.header().tail
    }

    pub(super) fn is_closed(&self) -> bool {
        self.tail().load(Acquire) & FLAGS != 0
    }

    pub(super) fn close(&self) {
        self.raise(CLOSED);
    }

    #[cold]
    fn corrupted(&self) -> RingError {
        self.raise(CORRUPTED);
        RingError::Corrupted
    }

    fn raise(&self, flag: u64) {
        self.tail().fetch_or(flag, Release);
        self.header().filled.notify_all();
        self.header().drained.notify_all();
    }

    /// Takes the oldest message: its body into `body`, and its bulk, if it has one, into `bulk`.
    #[inline]
    pub(super) fn pop(
        self: &Arc<Self>,
        body: &mut Vec<u8>,
        bulk: &mut Vec<u8>,
        wait: Wait<'_>,
    ) -> Result<Copied, RingError> {
        let mut last_look = matches!(wait, Wait::Never);
        loop {
            match self.try_pop(body, bulk) {
                Err(RingError::WouldBlock) if !last_look => {}
                result => return result,
            }
            // What was sent before a cancellation is delivered, so look once more after seeing it.
            last_look = wait.is_over();
            if !last_look {
                self.wait(|header| &header.filled, wait, &|| self.may_have_frame());
            }
        }
    }

    /// As [`pop`](Self::pop), into no buffer, if the oldest message is short and is known to be
    /// there. It gives the bytes, with the frame that says how many count.
    #[inline(always)]
    pub(super) fn pop_short(&self) -> Option<([u8; SHORT], Frame)> {
        let head = self.head().load(Acquire);
        let available = self
            .layout
            .used_in_lap(head, self.seen_tail.load(Acquire))?;
        let (first, bytes) = self.memory.read_short(self.layout.offset(head))?;
        let frame = Frame::parse_short(first).filter(|it| it.len() <= available)?;
        self.pauses.store(STREAM_LOOKS, Relaxed);
        let next = head.wrapping_add(frame.len() as u64);
        self.move_head(head, next).then_some((bytes, frame))
    }

    /// False only if the ring is open and empty.
    fn may_have_frame(&self) -> bool {
        let head = self.head().load(Acquire);
        let tail = self.tail().load(Acquire);
        tail & FLAGS != 0 || !self.is_empty(head, tail)
    }

    /// The head is ahead of the tail half-way through a rewind.
    #[inline]
    fn is_empty(&self, head: u64, tail: u64) -> bool {
        head == tail || head == self.layout.next_lap(tail)
    }

    #[inline]
    fn try_pop(&self, body: &mut Vec<u8>, bulk: &mut Vec<u8>) -> Result<Copied, RingError> {
        loop {
            let head = self.head().load(Acquire);
            let available = self.available(head)?;
            let found = available.and_then(|bytes| self.copy_out(head, bytes, body, bulk));
            let len = found.as_ref().map(|(frame, _)| frame.len());
            let next = len.map_or(head, |len| self.layout.advance(head, len));
            if self.move_head(head, next) {
                self.header().filled.pass_on(|| self.may_have_frame());
                return Ok(found.ok_or_else(|| self.corrupted())?.1);
            }
        }
    }

    /// Senders reuse memory only after they have seen the head pass it. So if this finds the head
    /// still the same, what was read is what was sent, and nonsense in it is real damage.
    #[inline(always)]
    fn move_head(&self, head: u64, next: u64) -> bool {
        let moved = self.head().compare_exchange(head, next, SeqCst, Relaxed);
        moved
            .inspect(|_| self.header().drained.notify_after_seq_cst())
            .is_ok()
    }

    /// How many bytes from `head` on have been published, or `None` if `head` makes no sense.
    #[inline]
    fn available(&self, head: u64) -> Result<Option<usize>, RingError> {
        let Some(known @ 1..) = self.layout.used(head, self.seen_tail.load(Acquire)) else {
            return self.look(head);
        };
        self.pauses.store(1, Relaxed);
        Ok(Some(known))
    }

    #[inline(never)]
    fn look(&self, head: u64) -> Result<Option<usize>, RingError> {
        if let Some(left) = self.pauses.load(Relaxed).checked_sub(1) {
            self.pauses.store(left, Relaxed);
            (0..STREAM_SPINS).for_each(|_| std::hint::spin_loop());
        }
        let flagged = self.tail().load(Acquire);
        let tail = flagged & !FLAGS;
        if flagged & CORRUPTED != 0 {
            return Err(RingError::Corrupted);
        }
        if self.is_empty(head, tail) {
            return Err(flagged_error(flagged).unwrap_or(RingError::WouldBlock));
        }
        let used = self.layout.used(head, tail);
        // `pop_short` trusts it.
        Ok(used.inspect(|_| self.seen_tail.store(tail, Release)))
    }

    #[inline]
    fn copy_out(
        &self,
        head: u64,
        available: usize,
        body: &mut Vec<u8>,
        bulk: &mut Vec<u8>,
    ) -> Option<(Frame, Copied)> {
        let start = self.layout.offset(head);
        let frame = Frame::parse(available, |at| self.memory.word(start + at).load(Relaxed))?;
        bulk.clear();
        let mut copied = self.memory.read(start + frame.body_at(), frame.body, body);
        if frame.bulk > 0 && copied.is_ok() {
            copied = self.memory.read(start + Frame::BULK_AT, frame.bulk, bulk);
        }
        Some((frame, copied))
    }

    /// Returns once `ready` has been true or `wait` is over.
    #[cold]
    fn wait(
        self: &Arc<Self>,
        queue: fn(&Header) -> &WaitQueue,
        wait: Wait<'_>,
        ready: &dyn Fn() -> bool,
    ) {
        if spin_until(ready) {
            return;
        }
        let _guard = match wait {
            Wait::UntilCancelled(context) => {
                let ring = Arc::clone(self);
                Some(wake_on_cancel(context, move || {
                    queue(ring.header()).notify_all()
                }))
            }
            _ => None,
        };
        let mut backoff = Backoff::between(FIRST_SLEEP, LONGEST_SLEEP);
        while !backoff.sleep(queue(self.header()), wait, ready) {}
    }
}

fn layout_for(capacity: usize) -> io::Result<Layout> {
    if !(1..=MAX_CAPACITY).contains(&capacity) {
        let message = format!("a channel's capacity must be 1 byte to 1 TiB, not {capacity}");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    Ok(Layout::holding(capacity))
}

/// What the flags of `tail` say, if anything.
#[inline]
fn flagged_error(tail: u64) -> Option<RingError> {
    match tail & FLAGS {
        0 => None,
        CLOSED => Some(RingError::Closed),
        _ => Some(RingError::Corrupted),
    }
}
