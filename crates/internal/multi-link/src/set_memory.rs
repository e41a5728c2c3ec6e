//! The memory that all the workers of a set share with their parent. A confined worker has one to
//! itself.

use crate::ALIGNMENT;
use crate::queue::{Claims, QueuedJobs};
use crate::wake::WakeWord;
use crossbeam_utils::CachePadded;
use multi_os::Mapping;
use nix::sys::mman::{ProtFlags, mprotect};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::{io, iter};

/// How many wake words there are.
pub const WAKE_WORDS: usize = 440;
/// The number that stands for the supervisor, which sleeps on no word.
pub const SUPERVISOR: usize = 0;
/// The word of those who wait for the set as a whole.
pub const SET_WORD: usize = 1;
/// A worker that has more to do calls the supervisor at most once in this many nanoseconds. The
/// supervisor looks again that long after a call.
pub const CALL_INTERVAL: u64 = 1_000_000;

/// Slots that are this far apart share a bit in `senders`.
const SENDER_BITS: usize = 1 << 14;
const CLAIMS_AT: usize = size_of::<Wakes>().next_multiple_of(align_of::<Wakes>());
const JOBS_AT: usize = (CLAIMS_AT + size_of::<Claims>()).next_multiple_of(ALIGNMENT);

#[repr(C)]
struct Wakes {
    is_supervisor_asleep: CachePadded<AtomicU32>,
    /// A bit for each slot whose worker has sent something that the parent may not have read.
    senders: [AtomicU64; SENDER_BITS / 64],
    words: [WakeWord; WAKE_WORDS],
}

/// It holds the means to wake the parent, and then the queue, if the set has one.
#[derive(Debug)]
pub struct SetMemory(Mapping);

impl SetMemory {
    /// The length of its mapping.
    pub const LEN: usize = (JOBS_AT + size_of::<QueuedJobs>()).next_multiple_of(ALIGNMENT);
    /// The same for a set whose workers are forked with their jobs.
    pub const LEN_WITHOUT_QUEUE: usize = CLAIMS_AT;

    /// The memory must start as zeros.
    pub fn new(mapping: Mapping) -> Self {
        Self(mapping)
    }

    /// # Safety
    ///
    /// `T` must consist of atomics, and `offset` must be aligned for it.
    #[inline]
    unsafe fn part<T>(&self, offset: usize) -> &T {
        assert!(offset + size_of::<T>() <= self.0.len());
        // SAFETY: it lies in the mapping, which starts on a page, and any bytes make valid atomics.
        unsafe { &*self.0.as_ptr().add(offset).cast() }
    }

    #[inline]
    fn wakes(&self) -> &Wakes {
        // SAFETY: it is all atomics.
        unsafe { self.part(0) }
    }

    #[inline]
    pub(crate) fn claims(&self) -> &Claims {
        // SAFETY: it is all atomics, and follows a type that is aligned more strictly.
        unsafe { self.part(CLAIMS_AT) }
    }

    /// In a worker, only relaxed loads may touch these: see `protect_jobs`.
    #[inline]
    pub(crate) fn jobs(&self) -> &QueuedJobs {
        // SAFETY: it is all atomics, and starts on a page.
        unsafe { self.part(JOBS_AT) }
    }

    /// Keeps this process from writing to the jobs, so that a stray write cannot change what
    /// another worker runs.
    pub fn protect_jobs(&self) -> io::Result<()> {
        let start = NonNull::from(self.jobs()).cast();
        // SAFETY: the range is the end of the mapping, and a worker only reads it.
        Ok(unsafe { mprotect(start, self.0.len() - JOBS_AT, ProtFlags::PROT_READ) }?)
    }

    /// As [`Mapping::make_private`].
    pub fn make_private(&self) -> io::Result<()> {
        // SAFETY: it is all atomics.
        unsafe { self.0.make_private() }
    }

    /// Any number names a word.
    #[inline]
    pub fn word(&self, number: usize) -> &WakeWord {
        &self.wakes().words[number % WAKE_WORDS]
    }

    /// Tells the parent's next step to visit `slot`. The worker must have had a fence since its last
    /// frame.
    #[inline]
    pub fn add_sender(&self, slot: usize) {
        let (word, bit) = (
            &self.wakes().senders[slot % SENDER_BITS / 64],
            1 << (slot % 64),
        );
        if word.load(Relaxed) & bit == 0 {
            word.fetch_or(bit, SeqCst);
        }
    }

    /// Whether `slot` may have sent something. With `forget`, it is taken off the list.
    #[inline]
    pub fn is_sender(&self, slot: usize, forget: bool) -> bool {
        let word = &self.wakes().senders[slot % SENDER_BITS / 64];
        let bit = 1 << (slot % 64);
        word.load(SeqCst) & bit != 0 && (!forget || word.swap(0, SeqCst) & bit != 0)
    }

    /// The slots before `end` that may have sent something. With `forget`, they are taken off the list.
    #[inline]
    pub fn senders(&self, end: usize, forget: bool) -> impl Iterator<Item = usize> {
        (0..end).step_by(64).flat_map(move |first| {
            let word = &self.wakes().senders[first % SENDER_BITS / 64];
            let mut bits = word.load(SeqCst);
            // The last slots that share the word are the ones to clear it.
            if bits != 0 && forget && first + SENDER_BITS >= end {
                bits = word.swap(0, SeqCst);
            }
            iter::from_fn(move || {
                let bit = (bits != 0).then(|| bits.trailing_zeros())?;
                bits &= bits - 1;
                Some(first + bit as usize)
            })
        })
    }

    /// Asks for a step of the supervisor's, and says whether the caller is the one to wake it.
    pub fn call_supervisor(&self) -> bool {
        let is_asleep = &self.wakes().is_supervisor_asleep;
        is_asleep.load(SeqCst) != 0 && is_asleep.swap(0, SeqCst) != 0
    }

    /// From now on, whoever calls the supervisor wakes it. True if it has been called since the last
    /// time.
    pub fn set_supervisor_asleep(&self) -> bool {
        self.wakes().is_supervisor_asleep.swap(1, SeqCst) == 0
    }
}
