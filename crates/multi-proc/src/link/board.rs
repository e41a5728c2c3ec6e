//! The memory that all the workers of a set share with their parent.

use super::ALIGNMENT;
use super::bell::Bell;
use super::queue::{Claims, Jobs};
use crossbeam_utils::CachePadded;
use multi_wire::Mapping;
use nix::sys::mman::{ProtFlags, mprotect};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

pub(crate) const BELLS: usize = 480;
/// The bell of all the waiters that have none of their own. A worker rings it only as it starts.
pub(crate) const SHARED_BELL: usize = 1;
const JOBS_AT: usize = size_of::<Writable>().next_multiple_of(ALIGNMENT);

#[repr(C)]
struct Writable {
    /// Counts the rings that the supervisor should know of.
    news: CachePadded<AtomicU32>,
    supervisor_asleep: CachePadded<AtomicU32>,
    bells: [Bell; BELLS],
    claims: Claims,
}

#[derive(Debug)]
pub(crate) struct Board(Mapping);

impl Board {
    pub const LEN: usize = (JOBS_AT + size_of::<Jobs>()).next_multiple_of(ALIGNMENT);

    /// The memory must start as zeros.
    pub fn new(mapping: Mapping) -> Self {
        assert!(mapping.len() >= Self::LEN);
        Self(mapping)
    }

    #[inline]
    fn writable(&self) -> &Writable {
        // SAFETY: the mapping is aligned and long enough, and any bytes make valid atomics.
        unsafe { &*self.0.as_ptr().cast() }
    }

    /// In a worker, only relaxed loads may touch these: see `protect_jobs`.
    #[inline]
    pub(super) fn jobs(&self) -> &Jobs {
        // SAFETY: as in `writable`.
        unsafe { &*self.0.as_ptr().add(JOBS_AT).cast() }
    }

    #[inline]
    pub(super) fn claims(&self) -> &Claims {
        &self.writable().claims
    }

    /// Keeps this process from writing to the jobs, so that a stray write cannot change what
    /// another worker runs.
    pub(super) fn protect_jobs(&self) -> io::Result<()> {
        let start = NonNull::from(self.jobs()).cast();
        // SAFETY: the range is the end of the mapping, and a worker only reads it.
        Ok(unsafe { mprotect(start, Self::LEN - JOBS_AT, ProtFlags::PROT_READ) }?)
    }

    /// Any number names a bell.
    #[inline]
    pub fn bell(&self, number: usize) -> &Bell {
        &self.writable().bells[number % BELLS]
    }

    pub fn news(&self) -> u32 {
        self.writable().news.load(Relaxed)
    }

    /// Leaves news for the supervisor, and says whether the caller is the one to wake it.
    pub fn call_supervisor(&self) -> bool {
        let words = self.writable();
        words.news.fetch_add(1, SeqCst);
        words.supervisor_asleep.load(SeqCst) != 0 && words.supervisor_asleep.swap(0, SeqCst) != 0
    }

    /// From now on, whoever calls the supervisor wakes it.
    pub fn set_supervisor_asleep(&self) {
        self.writable().supervisor_asleep.store(1, SeqCst);
    }
}
