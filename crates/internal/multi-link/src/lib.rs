//! What passes between a parent and its workers: options, jobs, replies and errors.
//!
//! A set of workers shares a [`SetMemory`], with the queue from which they claim jobs and the
//! words through which they wake the parent. Each worker has a [`Link`] of its own, with a ring for
//! its replies, one for arguments that are too large for the queue, and one for what it logs.
//!
//! A crashing worker can write anything in all of this but the jobs themselves. So every field is
//! an atomic, bytes are copied out before they are read, and the parent checks what it finds.
//!
//! **Internal to multi, with no stable API.**

#![allow(missing_debug_implementations, missing_docs)]

mod body;
mod confinement;
pub mod credit;
mod death;
mod descendants;
mod frame;
mod header;
pub mod life;
mod message;
mod options;
mod outbox;
mod own_socket;
mod pool_socket;
mod queue;
pub mod relay;
mod reply;
mod ring;
mod set_memory;
mod wake;

use body::{Body, Short};
pub use confinement::{Confinement, LastWords};
pub use death::{Death, Notes, Why, describe};
pub use descendants::{MarkCounter, Marker};
pub use frame::{Frame, Head, Inbox, PIECE, Tag};
pub use header::{ABANDONED, CONFINED, DISMISSED, Header, NEW_PIPES, Orders, START};
pub use message::{Extras, Message};
pub use options::Options;
pub use outbox::Outbox;
pub use own_socket::OwnSocket;
pub use pool_socket::Descriptors;
pub use queue::{Claim, FIRST_JOB, Holder, JobHead, Origin, QueueReader, QueueWriter};
pub use reply::{Ending, Reply};
pub use ring::{Broken, Reader, Writer};
pub use set_memory::{CALL_INTERVAL, SET_WORD, SUPERVISOR, SetMemory, WAKE_WORDS};
pub use wake::{Interest, WakeWord};

use multi_crash::Record;
use multi_os::Mapping;
use ring::Ring;
use std::sync::Arc;

/// A multiple of every system's page size.
const ALIGNMENT: usize = 64 << 10;
const RING: usize = 256 << 10;
const LOG_RING: usize = 64 << 10;
const RECORD_AT: usize = size_of::<Header>() + 2 * RING + LOG_RING;

/// The header, the ring up to the parent, the ring down from it, the log's ring, and the record of a
/// crash. A small reply touches only the first page.
#[derive(Clone, Debug)]
pub struct Link {
    mapping: Arc<Mapping>,
    /// Where in the mapping it is.
    start: usize,
}

impl Link {
    pub const LEN: usize = (RECORD_AT + size_of::<Record>()).next_multiple_of(ALIGNMENT);

    /// The link with this `number` in `mapping`, whose memory must start as zeros.
    pub fn new(mapping: Arc<Mapping>, number: usize) -> Self {
        assert!(number < mapping.len() / Self::LEN);
        Self {
            mapping,
            start: number * Self::LEN,
        }
    }

    /// As [`Mapping::set_inherited`], for its part of the mapping.
    ///
    /// # Safety
    ///
    /// As there.
    pub unsafe fn set_inherited(&self, is_inherited: bool) {
        let range = self.start..self.start + Self::LEN;
        // SAFETY: the caller answers for children.
        unsafe { self.mapping.set_inherited(range, is_inherited) };
    }

    /// As [`Mapping::make_private`]. The link must be alone in its mapping.
    pub fn make_private(&self) -> std::io::Result<()> {
        assert_eq!(self.mapping.len(), Self::LEN);
        // SAFETY: any bytes are valid in a link.
        unsafe { self.mapping.make_private() }
    }

    #[inline]
    pub fn header(&self) -> &Header {
        // SAFETY: the mapping is aligned and long enough, and any bytes make valid atomics.
        unsafe { &*self.mapping.as_ptr().add(self.start).cast() }
    }

    pub fn record(&self) -> &Record {
        // SAFETY: as in `header`, whose size keeps this aligned.
        unsafe { &*self.mapping.as_ptr().add(self.start + RECORD_AT).cast() }
    }

    fn ring(&self, which: usize) -> Ring {
        let cursors = std::mem::offset_of!(Header, cursors) + which * size_of::<ring::Cursors>();
        let bytes = self.start + size_of::<Header>() + which * RING;
        let len = [RING, RING, LOG_RING][which];
        Ring::new(Arc::clone(&self.mapping), self.start + cursors, bytes, len)
    }

    pub fn parent_ends(&self) -> (Outbox, Inbox) {
        let outbox = Outbox::new(Writer::new(self.ring(1)));
        (outbox, Inbox::new(Reader::new(self.ring(0))))
    }

    pub fn child_ends(&self) -> (Writer, Reader) {
        (Writer::new(self.ring(0)), Reader::new(self.ring(1)))
    }

    pub fn log_inbox(&self) -> Inbox {
        Inbox::new(Reader::new(self.ring(2)))
    }

    pub fn log_writer(&self) -> Writer {
        Writer::new(self.ring(2))
    }
}
