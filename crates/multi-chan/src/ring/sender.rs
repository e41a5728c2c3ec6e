//! The sender's side of a ring.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{FLAGS, Ring, RingError, flagged_error};
use crate::layout::{Frame, Trailer};
use crate::liveness::HeldToken;
use crate::lock::{SendLock, Taken, Ticket};
use crate::wait::Wait;

/// Each time the tail has gone this many bytes, a sender looks whether it can rewind the ring.
const STRIDE: usize = if cfg!(loom) { 32 } else { 64 << 10 };

/// Holds the send lock.
pub(super) struct SendGuard<'a> {
    ring: &'a Ring,
    /// It is dropped after the lock is released.
    token: HeldToken,
}

impl Ring {
    /// Appends a message of at most [`capacity`](Self::capacity) bytes in all.
    #[inline]
    pub(crate) fn push(
        self: &Arc<Self>,
        body: &[u8],
        bulk: &[u8],
        trailer: Trailer,
        wait: Wait<'_>,
    ) -> Result<(), RingError> {
        let frame = Frame {
            body: body.len(),
            bulk: bulk.len(),
            trailer,
        };
        loop {
            let guard = self.lock(wait)?;
            if let Some(at) = guard.find_room(frame.len())? {
                if !bulk.is_empty() {
                    guard.write_bulk(at, bulk);
                }
                return guard.publish(at, frame, body);
            }
            drop(guard);
            if wait.is_over() {
                return Err(RingError::WouldBlock);
            }
            let ready = || self.may_have_room(frame.len());
            self.wait(|header| &header.drained, wait, &ready);
        }
    }

    /// False only if the ring is open and lacks room for `len` bytes.
    fn may_have_room(&self, len: usize) -> bool {
        let tail = self.tail().load(Acquire);
        let used = self.layout.used(self.head().load(Acquire), tail & !FLAGS);
        tail & FLAGS != 0 || used.is_none_or(|used| used + len <= self.layout.size())
    }

    #[inline]
    fn send_lock(&self) -> &SendLock {
        &self.header().lock
    }

    #[inline(always)]
    pub(super) fn lock(&self, wait: Wait<'_>) -> Result<SendGuard<'_>, RingError> {
        let Some((taken, token)) = self
            .send_lock()
            .take(&self.liveness, wait, || self.is_closed())
        else {
            return Err(flagged_error(self.tail().load(Acquire)).unwrap_or(RingError::WouldBlock));
        };
        let guard = SendGuard { ring: self, token };
        if taken == Taken::Stolen {
            guard.finish_rewind();
        }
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
            trailer: Trailer::default(),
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

    /// The position at which `len` bytes can be written now, if there is one.
    #[inline]
    pub(super) fn find_room(&self, len: usize) -> Result<Option<u64>, RingError> {
        let ring = self.ring;
        let tail = ring.tail().load(Relaxed);
        if let Some(error) = flagged_error(tail) {
            return Err(error);
        }
        let offset = ring.layout.offset(tail);
        if offset / STRIDE != (offset + len) / STRIDE
            && offset > 0
            && ring.head().load(Acquire) == tail
        {
            // The ring is empty, so start again at its front, which is in memory and in the cache.
            ring.head().store(ring.layout.next_lap(tail), Release);
            self.finish_rewind();
            let front = ring.layout.next_lap(tail);
            return Ok(self.fits(front, len)?.then_some(front));
        }
        Ok(self.fits(tail, len)?.then_some(tail))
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

    #[inline]
    fn fits(&self, tail: u64, len: usize) -> Result<bool, RingError> {
        let ring = self.ring;
        let fits_after = |head| {
            let used = ring.layout.used(head, tail)?;
            Some(used + len <= ring.layout.size())
        };
        if fits_after(ring.seen_head.load(Relaxed)) == Some(true) {
            return Ok(true);
        }
        let head = ring.head().load(Acquire);
        ring.seen_head.store(head, Relaxed);
        fits_after(head).ok_or_else(|| ring.corrupted())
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
        let end = ring.layout.advance(at, frame.len());
        if let Err(tail) = ring.tail().compare_exchange(at, end, Release, Relaxed) {
            return Err(flagged_error(tail).unwrap_or_else(|| ring.corrupted()));
        }
        // The release has the fence that a notification needs.
        drop(self);
        ring.header().filled.notify_unfenced();
        Ok(())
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
    pub(crate) fn publish(self, body: &[u8], trailer: Trailer) -> Result<bool, RingError> {
        let frame = Frame {
            body: body.len(),
            trailer,
            ..self.frame
        };
        match self.resume() {
            Some(guard) if guard.fits(self.at, frame.len())? => {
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
