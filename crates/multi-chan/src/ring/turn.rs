//! What a sender does while it has the lock.

use std::mem;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{FLAGS, Ring, Stop, refusal};
use crate::layout::Frame;
use crate::lock::{SendLock, Taken, Ticket};
use crate::wait::Patience;

/// Each time the tail has gone this many bytes, a sender looks whether it can rewind the ring.
const STRIDE: usize = if cfg!(loom) { 32 } else { 64 << 10 };

/// Holds the send lock.
pub(super) struct Turn<'a>(&'a Ring);

impl Ring {
    #[inline]
    fn lock(&self) -> &SendLock {
        &self.header().lock.0
    }

    #[inline]
    pub(super) fn turn(&self, patience: Patience<'_>) -> Result<Turn<'_>, Stop> {
        let Some(taken) = self
            .lock()
            .take(&self.roster, patience, || self.is_closed())
        else {
            return Err(refusal(self.tail().load(Acquire)).unwrap_or(Stop::Blocked));
        };
        let turn = Turn(self);
        if taken == Taken::Seized {
            turn.finish_rewind();
        }
        Ok(turn)
    }

    /// Copies the bulk of the next frame into place, if there is room for it now.
    pub(crate) fn stage(
        &self,
        bulk: &[u8],
        patience: Patience<'_>,
    ) -> Result<Option<Staged<'_>>, Stop> {
        let frame = Frame {
            body: 0,
            bulk: bulk.len(),
        };
        let turn = self.turn(patience)?;
        let Some(at) = turn.find_room(frame.len() + Staged::BODY_ROOM)? else {
            return Ok(None);
        };
        turn.write_bulk(at, bulk);
        mem::forget(turn);
        Ok(Some(Staged {
            ring: self,
            ticket: self.lock().loosen(),
            at,
            frame,
        }))
    }
}

impl Turn<'_> {
    /// The position at which `len` bytes can be written now, if there is one.
    #[inline]
    pub(super) fn find_room(&self, len: usize) -> Result<Option<u64>, Stop> {
        let ring = self.0;
        let tail = ring.tail().load(Relaxed);
        if let Some(stop) = refusal(tail) {
            return Err(stop);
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
        let ring = self.0;
        let tail = ring.tail().load(Relaxed) & !FLAGS;
        let front = ring.layout.next_lap(tail);
        if ring.head().load(Acquire) == front {
            // An addition keeps the flags.
            ring.tail().fetch_add(front.wrapping_sub(tail), Release);
        }
    }

    #[inline]
    fn fits(&self, tail: u64, len: usize) -> Result<bool, Stop> {
        let ring = self.0;
        let fits_after = |head| {
            let used = ring.layout.used(head, tail)?;
            Some(used + len <= ring.layout.size())
        };
        if fits_after(ring.seen_head.0.load(Relaxed)) == Some(true) {
            return Ok(true);
        }
        let head = ring.head().load(Acquire);
        ring.seen_head.0.store(head, Relaxed);
        fits_after(head).ok_or_else(|| ring.corrupted())
    }

    pub(super) fn write_bulk(&self, at: u64, bulk: &[u8]) {
        let start = self.0.layout.offset(at);
        self.0.memory.write(start + Frame::BULK_AT, bulk);
    }

    /// Writes the rest of a frame whose bulk is in place, and makes it visible.
    #[inline]
    pub(super) fn publish(self, at: u64, frame: Frame, body: &[u8]) -> Result<(), Stop> {
        let ring = self.0;
        let start = ring.layout.offset(at);
        frame.describe(|at, word| ring.memory.word(start + at).store(word, Relaxed));
        ring.memory.write(start + frame.body_at(), body);
        let end = ring.layout.advance(at, frame.len());
        if let Err(tail) = ring.tail().compare_exchange(at, end, Release, Relaxed) {
            return Err(refusal(tail).unwrap_or_else(|| ring.corrupted()));
        }
        // The release has the fence that a notification needs.
        drop(self);
        ring.header().filled.0.notify_unfenced();
        Ok(())
    }
}

impl Drop for Turn<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.lock().release();
    }
}

/// A frame whose bulk lies beyond the tail, under a loosened lock, while its body is being encoded.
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
    pub(crate) fn publish(self, body: &[u8]) -> Result<bool, Stop> {
        let frame = Frame {
            body: body.len(),
            ..self.frame
        };
        match self.resume() {
            Some(turn) if turn.fits(self.at, frame.len())? => {
                turn.publish(self.at, frame, body).map(|()| true)
            }
            _ => Ok(false),
        }
    }

    fn resume(&self) -> Option<Turn<'_>> {
        let held = self.ring.lock().tighten(self.ticket, &self.ring.roster);
        held.then(|| Turn(self.ring))
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        drop(self.resume());
    }
}
