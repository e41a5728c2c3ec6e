//! The queue of frames.
//!
//! Each step that others can see is one atomic write, so a process may die between any two:
//!
//! - A sender takes the lock, copies its frame in beyond the tail, and moves the tail over it.
//! - A receiver copies the frame at the head out, and then moves the head past it. If the head has
//!   moved meanwhile, the copy may be torn, and is thrown away unread. It takes no lock.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::Duration;

use multi_core::backend::wake_on_cancel;
use multi_runtime::{Event, spin_until};

use super::layout::{Frame, Layout};
use super::memory::{AtomicU64, Header, Line, Memory};
use super::roster::Roster;
use super::wait::{Naps, Patience, rouse};

#[cfg(all(test, loom))]
mod models;
#[cfg(all(test, not(loom)))]
mod tests;
mod turn;

pub(super) use turn::Staged;

const MAX_CAPACITY: usize = 1 << 40;

/// Flags in the tail, so that a send and a close cannot both come first.
const CLOSED: u64 = 1;
const CORRUPTED: u64 = 2;
const FLAGS: u64 = CLOSED | CORRUPTED;

/// A receiver that has caught up with a stream pauses for about a microsecond. Each look at the tail
/// takes its cache line from the sender, so one look should find many frames.
const STREAM_SPINS: usize = 64;

const FIRST_NAP: Duration = Duration::from_millis(20);
const LONGEST_NAP: Duration = Duration::from_millis(500);

/// Why a frame was not pushed or popped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// It would have to wait, or wait longer.
    Blocked,
    Closed,
    Corrupted,
}

/// One process's view of a ring.
#[derive(Debug)]
pub(super) struct Ring {
    memory: Memory,
    layout: Layout,
    capacity: usize,
    roster: Arc<Roster>,
    /// Past values of the head and the tail. While they show room or frames, each side keeps off
    /// the cache line that the other side writes.
    seen_head: Line<AtomicU64>,
    seen_tail: Line<AtomicU64>,
    /// Whether the last look at the tail found several frames. It is only a hint.
    streaming: Line<AtomicBool>,
}

impl Ring {
    pub(super) fn new(capacity: usize) -> io::Result<Self> {
        if !(1..=MAX_CAPACITY).contains(&capacity) {
            let message = format!("a channel's capacity must be 1 byte to 1 TiB, not {capacity}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let layout = Layout::holding(capacity);
        let memory = Memory::new(layout.size()).map_err(|error| {
            let message = format!(
                "cannot map {capacity} bytes for a channel: {error}; ask `Chan::with_capacity` for less"
            );
            io::Error::new(error.kind(), message)
        })?;
        Ok(Self {
            memory,
            layout,
            capacity,
            roster: Roster::shared()?,
            seen_head: Line::default(),
            seen_tail: Line::default(),
            streaming: Line::default(),
        })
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
        &self.header().head.0
    }

    #[inline]
    fn tail(&self) -> &AtomicU64 {
        &self.header().tail.0
    }

    pub(super) fn is_closed(&self) -> bool {
        self.tail().load(Acquire) & FLAGS != 0
    }

    pub(super) fn close(&self) {
        self.raise(CLOSED);
    }

    #[cold]
    fn corrupted(&self) -> Stop {
        self.raise(CORRUPTED);
        Stop::Corrupted
    }

    fn raise(&self, flag: u64) {
        self.tail().fetch_or(flag, Release);
        rouse(&self.header().filled.0);
        rouse(&self.header().drained.0);
    }

    /// Appends a message of at most [`capacity`](Self::capacity) bytes in all.
    #[inline]
    pub(super) fn push(
        self: &Arc<Self>,
        body: &[u8],
        bulk: &[u8],
        patience: Patience<'_>,
    ) -> Result<(), Stop> {
        let frame = Frame {
            body: body.len(),
            bulk: bulk.len(),
        };
        loop {
            let turn = self.turn(patience)?;
            if let Some(at) = turn.find_room(frame.len())? {
                if !bulk.is_empty() {
                    turn.write_bulk(at, bulk);
                }
                return turn.publish(at, frame, body);
            }
            drop(turn);
            if patience.is_spent() {
                return Err(Stop::Blocked);
            }
            let ready = || self.may_have_room(frame.len());
            self.wait(|header| &header.drained.0, patience, &ready);
        }
    }

    /// False only if the ring is open and lacks room for `len` bytes.
    fn may_have_room(&self, len: usize) -> bool {
        let tail = self.tail().load(Acquire);
        let used = self.layout.used(self.head().load(Acquire), tail & !FLAGS);
        tail & FLAGS != 0 || used.is_none_or(|used| used + len <= self.layout.size())
    }

    /// Takes the oldest message: its body into `body`, and its bulk if it has one.
    #[inline]
    pub(super) fn pop(
        self: &Arc<Self>,
        body: &mut Vec<u8>,
        patience: Patience<'_>,
    ) -> Result<Option<Vec<u8>>, Stop> {
        let mut last_look = matches!(patience, Patience::None);
        loop {
            match self.try_pop(body) {
                Err(Stop::Blocked) if !last_look => {}
                result => return result,
            }
            // What was sent before a cancellation is delivered, so look once more after seeing it.
            last_look = patience.is_spent();
            if !last_look {
                self.wait(|header| &header.filled.0, patience, &|| {
                    self.may_have_frame()
                });
            }
        }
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
    fn try_pop(&self, body: &mut Vec<u8>) -> Result<Option<Vec<u8>>, Stop> {
        let mut bulk = Vec::new();
        loop {
            let head = self.head().load(Acquire);
            let available = self.available(head)?;
            let frame = available.and_then(|bytes| self.copy_out(head, bytes, body, &mut bulk));
            let next = frame.map_or(head, |frame| self.layout.advance(head, frame.len()));
            // Senders reuse memory only after they have seen the head pass it. So if the head is
            // still the same, what was read is what was sent, and nonsense in it is real damage.
            if self
                .head()
                .compare_exchange(head, next, AcqRel, Relaxed)
                .is_ok()
            {
                let frame = frame.ok_or_else(|| self.corrupted())?;
                self.header().drained.0.notify();
                return Ok((frame.bulk > 0).then_some(bulk));
            }
        }
    }

    /// How many bytes from `head` on have been published, or `None` if `head` makes no sense.
    #[inline]
    fn available(&self, head: u64) -> Result<Option<usize>, Stop> {
        if let known @ Some(1..) = self.layout.used(head, self.seen_tail.0.load(Acquire)) {
            self.streaming.0.store(true, Relaxed);
            return Ok(known);
        }
        if self.streaming.0.load(Relaxed) {
            self.streaming.0.store(false, Relaxed);
            (0..STREAM_SPINS).for_each(|_| std::hint::spin_loop());
        }
        let flagged = self.tail().load(Acquire);
        let tail = flagged & !FLAGS;
        if flagged & CORRUPTED != 0 {
            return Err(Stop::Corrupted);
        }
        if self.is_empty(head, tail) {
            return Err(refusal(flagged).unwrap_or(Stop::Blocked));
        }
        self.seen_tail.0.store(tail, Release);
        Ok(self.layout.used(head, tail))
    }

    #[inline]
    fn copy_out(
        &self,
        head: u64,
        available: usize,
        body: &mut Vec<u8>,
        bulk: &mut Vec<u8>,
    ) -> Option<Frame> {
        let start = self.layout.offset(head);
        let frame = Frame::parse(available, |at| self.memory.word(start + at).load(Relaxed))?;
        if frame.bulk > 0 {
            self.memory.read(start + Frame::BULK_AT, frame.bulk, bulk);
        }
        self.memory.read(start + frame.body_at(), frame.body, body);
        Some(frame)
    }

    /// Returns once `ready` has been true or `patience` is spent.
    #[cold]
    fn wait(
        self: &Arc<Self>,
        event: fn(&Header) -> &Event,
        patience: Patience<'_>,
        ready: &dyn Fn() -> bool,
    ) {
        if spin_until(ready) {
            return;
        }
        let _guard = match patience {
            Patience::While(context) => {
                let ring = Arc::clone(self);
                Some(wake_on_cancel(context, move || rouse(event(ring.header()))))
            }
            _ => None,
        };
        let mut naps = Naps::between(FIRST_NAP, LONGEST_NAP);
        while !naps.take(event(self.header()), patience, ready) {}
    }
}

/// What the flags of `tail` say, if anything.
#[inline]
fn refusal(tail: u64) -> Option<Stop> {
    match tail & FLAGS {
        0 => None,
        CLOSED => Some(Stop::Closed),
        _ => Some(Stop::Corrupted),
    }
}
