//! The sender's side of a ring.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use multi_wire::codec::SHORT;

use super::{FLAGS, Ring, RingError, flagged_error};
use crate::layout::{Frame, WORD};
use crate::liveness::HeldToken;
use crate::lock::{SendLock, Ticket};
use crate::wait::Wait;

/// Each time the tail has gone this many bytes, a sender looks whether it can rewind the ring. It also
/// looks when a receiver sleeps, so that a long burst starts near the front.
const STRIDE: usize = if cfg!(loom) { 32 } else { 64 << 10 };

/// Holds the send lock.
pub(super) struct SendGuard<'a> {
    ring: &'a Ring,
    /// It is dropped after the lock is released.
    token: HeldToken,
}

impl Ring {
    /// Appends a message of at most [`capacity`](Self::capacity) bytes in all.
    #[inline(never)]
    pub(crate) fn push(
        self: &Arc<Self>,
        body: &[u8],
        bulk: &[u8],
        wait: Wait<'_>,
    ) -> Result<(), RingError> {
        let frame = Frame {
            body: body.len(),
            bulk: bulk.len(),
        };
        loop {
            let guard = self.lock(wait)?;
            if let Some(at) = guard.find_room(frame.len())? {
                if !bulk.is_empty() {
                    guard.write_bulk(at, bulk);
                }
                guard.publish(at, frame, body)?;
                let header = self.header();
                let fits_another = || self.may_have_room(header.shortest_blocked.load(SeqCst));
                header.drained.pass_on(fits_another);
                return Ok(());
            }
            drop(guard);
            if wait.is_over() {
                return Err(RingError::WouldBlock);
            }
            let len = frame.len() as u64;
            self.wait(|header| &header.drained, wait, &|| {
                self.may_stop_waiting(len)
            });
        }
    }

    /// As [`push`](Self::push), if the lock is free and there is known to be room. False if not.
    #[inline(always)]
    pub(crate) fn push_short(&self, bytes: [u8; SHORT], frame: Frame) -> bool {
        let Some(token) = self.send_lock().try_take(&self.liveness) else {
            return false;
        };
        let guard = SendGuard { ring: self, token };
        let Some(at) = guard.known_room(WORD + SHORT) else {
            return false;
        };
        (self.memory).write_short(self.layout.offset(at), frame.first_word(), bytes);
        guard
            .finish(at, at.wrapping_add(frame.len() as u64))
            .is_ok()
    }

    /// As [`may_have_room`](Self::may_have_room), for a sender that waits.
    ///
    /// It may have been woken for room that fits only another sender's shorter frame. It cannot
    /// choose whom to wake, so it then wakes all, and those that sleep again note their lengths anew.
    fn may_stop_waiting(&self, len: u64) -> bool {
        let (header, has_room) = (self.header(), self.may_have_room(len));
        if !has_room && header.drained.is_slept_on() {
            let shortest = header.shortest_blocked.fetch_min(len, SeqCst);
            if shortest < len && self.may_have_room(shortest) {
                header.shortest_blocked.store(u64::MAX, SeqCst);
                header.drained.notify_all();
            }
        }
        has_room
    }

    /// False only if the ring is open and lacks room for `len` bytes.
    fn may_have_room(&self, len: u64) -> bool {
        let tail = self.tail().load(Acquire);
        let used = self.layout.used(self.head().load(Acquire), tail & !FLAGS);
        tail & FLAGS != 0 || used.is_none_or(|used| len <= (self.layout.size() - used) as u64)
    }

    #[inline]
    fn send_lock(&self) -> &SendLock {
        &self.header().lock
    }

    #[inline(always)]
    pub(super) fn lock(&self, wait: Wait<'_>) -> Result<SendGuard<'_>, RingError> {
        if let Some(token) = self.send_lock().try_take(&self.liveness) {
            return Ok(SendGuard { ring: self, token });
        }
        let is_closed = || self.is_closed();
        let Some(token) = self.send_lock().take(&self.liveness, wait, &is_closed) else {
            return Err(flagged_error(self.tail().load(Acquire)).unwrap_or(RingError::WouldBlock));
        };
        let guard = SendGuard { ring: self, token };
        // The last holder may have died in the middle of a rewind.
        guard.finish_rewind();
        Ok(guard)
    }

    /// Copies the bulk of the next frame into place, if there is room for it now.
    pub(crate) fn stage(
        &self,
        bulk: &[u8],
        wait: Wait<'_>,
    ) -> Result<Option<Staged<'_>>, RingError> {
        let frame = Frame {
            body: 0,
            bulk: bulk.len(),
        };
        let guard = self.lock(wait)?;
        let Some(at) = guard.find_room(frame.len() + Staged::BODY_ROOM)? else {
            return Ok(None);
        };
        guard.write_bulk(at, bulk);
        Ok(Some(Staged {
            ring: self,
            ticket: guard.make_stealable(),
            at,
            frame,
        }))
    }
}

impl SendGuard<'_> {
    /// Ends the guard, and leaves the lock taken but stealable.
    fn make_stealable(self) -> Ticket {
        let mut this = ManuallyDrop::new(self);
        let ticket = this.ring.send_lock().make_stealable();
        this.token.end();
        ticket
    }

    /// The tail, if `len` bytes that do not wrap can be written there without a look at the head.
    /// An earlier look must have found the room, and no rewind may be due: see [`STRIDE`].
    #[inline(always)]
    fn known_room(&self, len: usize) -> Option<u64> {
        let ring = self.ring;
        let (tail, until) = (ring.tail().load(Relaxed), ring.room_until.load(Relaxed));
        // A tail with a flag is not on a word, and a scribbled one may be anywhere.
        let most = STRIDE.min(ring.layout.offset(until) + 1) as u64;
        let has_room = (len as u64..most).contains(&until.wrapping_sub(tail));
        (has_room && tail % WORD as u64 == 0 && !ring.header().filled.is_slept_on()).then_some(tail)
    }

    /// Makes the frame at the tail `at` visible. It fails with a tail that has changed.
    #[inline(always)]
    fn finish(self, at: u64, end: u64) -> Result<(), u64> {
        let ring = self.ring;
        ring.tail().compare_exchange(at, end, SeqCst, Relaxed)?;
        drop(self);
        ring.header().filled.notify_after_seq_cst();
        Ok(())
    }

    /// As [`find_room`](Self::find_room), from the head as it is now.
    #[inline(never)]
    fn look_for_room(&self, len: usize) -> Result<Option<u64>, RingError> {
        let ring = self.ring;
        let mut tail = ring.tail().load(Relaxed);
        if let Some(error) = flagged_error(tail) {
            return Err(error);
        }
        let offset = ring.layout.offset(tail);
        if offset + len >= STRIDE && offset > 0 && ring.head().load(Acquire) == tail {
            // The ring is empty, so start again at its front, which is in memory and in the cache.
            tail = ring.layout.next_lap(tail);
            ring.head().store(tail, Release);
            self.finish_rewind();
        }
        let (room, offset) = (self.room(tail)?, ring.layout.offset(tail));
        let plain = (STRIDE - offset % STRIDE).min(ring.layout.size() - offset);
        let until = tail.wrapping_add(room.min(plain - 1) as u64);
        ring.room_until.store(until, Relaxed);
        Ok((len <= room).then_some(tail))
    }

    /// Brings the tail up to a head that a rewind has moved ahead of it.
    #[cold]
    fn finish_rewind(&self) {
        let ring = self.ring;
        let tail = ring.tail().load(Relaxed) & !FLAGS;
        let front = ring.layout.next_lap(tail);
        if ring.head().load(Acquire) == front {
            // An addition keeps the flags.
            ring.tail().fetch_add(front.wrapping_sub(tail), Release);
        }
    }

    /// How many bytes are free from `tail` on.
    fn room(&self, tail: u64) -> Result<usize, RingError> {
        let ring = self.ring;
        let used = ring.layout.used(ring.head().load(Acquire), tail);
        Ok(ring.layout.size() - used.ok_or_else(|| ring.corrupted())?)
    }

    /// The position at which `len` bytes can be written now, if there is one.
    #[inline]
    pub(super) fn find_room(&self, len: usize) -> Result<Option<u64>, RingError> {
        let known = self.known_room(len);
        known.map_or_else(|| self.look_for_room(len), |at| Ok(Some(at)))
    }

    pub(super) fn write_bulk(&self, at: u64, bulk: &[u8]) {
        let start = self.ring.layout.offset(at);
        self.ring.memory.write(start + Frame::BULK_AT, bulk);
    }

    /// Writes the rest of a frame whose bulk is in place, and makes it visible.
    #[inline(always)]
    pub(super) fn publish(self, at: u64, frame: Frame, body: &[u8]) -> Result<(), RingError> {
        let ring = self.ring;
        let start = ring.layout.offset(at);
        frame.describe(|at, word| ring.memory.word(start + at).store(word, Relaxed));
        ring.memory.write(start + frame.body_at(), body);
        self.finish(at, ring.layout.advance(at, frame.len()))
            .map_err(|tail| flagged_error(tail).unwrap_or_else(|| ring.corrupted()))
    }
}

impl Drop for SendGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.ring.send_lock().release();
    }
}

/// A frame whose bulk lies beyond the tail, under a stealable lock, while its body is being encoded.
pub(crate) struct Staged<'a> {
    ring: &'a Ring,
    ticket: Ticket,
    at: u64,
    frame: Frame,
}

impl Staged<'_> {
    /// A bulk is staged only with this much room after it, which is enough for most bodies.
    const BODY_ROOM: usize = if cfg!(loom) { 0 } else { 4 << 10 };

    /// Completes the frame. `false` means that the bulk is lost and nothing was sent: another
    /// sender has had the lock, or there is no room for `body`.
    pub(crate) fn publish(self, body: &[u8]) -> Result<bool, RingError> {
        let frame = Frame {
            body: body.len(),
            ..self.frame
        };
        match self.resume() {
            Some(guard) if frame.len() <= guard.room(self.at)? => {
                guard.publish(self.at, frame, body).map(|()| true)
            }
            _ => Ok(false),
        }
    }

    fn resume(&self) -> Option<SendGuard<'_>> {
        let held = self
            .ring
            .send_lock()
            .reclaim(self.ticket, &self.ring.liveness);
        let ring = self.ring;
        held.map(|token| SendGuard { ring, token })
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        drop(self.resume());
    }
}
