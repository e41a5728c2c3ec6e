//! The words at the start of a link.

use crate::credit::Taken;
use crate::ring::Cursors;
use crate::{MarkCounter, SUPERVISOR};
use crossbeam_utils::CachePadded;
use multi_core::Cause;
use multi_core::backend::cause_from_text;
use multi_os::clock::Moment;
use multi_runtime::{Event, futex};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

const CAUSE_BYTES: usize = 1000;
/// The cancel word between jobs.
const NO_JOB: u32 = u32::MAX;

/// The job number of a `Ready` frame that waits to be acknowledged.
pub const START: u64 = u64::MAX;
/// That of a `FetchPipes` frame, whose socket must not be taken for the descriptors of a value.
pub const NEW_PIPES: u64 = u64::MAX - 1;

/// That of a `Confined` frame.
pub const CONFINED: u64 = u64::MAX - 2;

/// The worker is to exit between jobs.
pub const DISMISSED: u32 = 1;
/// The parent has gone, or has tried to kill the worker, and reads no more from it.
pub const ABANDONED: u32 = 2;

/// Zeroed memory is a valid header.
#[repr(C)]
pub struct Header {
    pub(crate) cursors: [Cursors; 3],
    current: CachePadded<Current>,
    pub orders: CachePadded<Orders>,
    /// The resident memory above which the worker is to be killed, or zero. It sets this itself.
    pub ceiling: AtomicU64,
    pub mark_counter: MarkCounter,
    /// Not zero once a pool's worker has this mapped, and so is no other program.
    pub has_answered: AtomicU32,
    /// Under `fork_each_call`, not zero if a fork has started a process.
    pub fork_had_children: AtomicU32,
    /// What a fork that has used this link leaves to its worker: the job that it has run, and the sum of
    /// all that has been streamed.
    pub left_by_fork: [AtomicU64; 2],
    cause: CauseText,
}

/// What the worker writes for each job.
#[repr(C)]
struct Current {
    job: AtomicU64,
    began: AtomicU64,
    /// The word behind the job's context: twice its number, plus one once it is cancelled.
    cancel: AtomicU32,
    /// The word of whoever waits for it, which any of the worker's threads may need.
    wake_word: AtomicU32,
}

/// What the parent sets.
#[repr(C)]
pub struct Orders {
    /// The last job whose reply the parent has acted on.
    pub acknowledged: AtomicU64,
    pub replies_taken: Taken,
    /// Not zero once the worker is to exit.
    pub dismissed: AtomicU32,
    /// The worker sets this itself, for a fork that waits for a job in its place.
    pub has_had_sigterm: AtomicU32,
    /// Twice the number of the last question about logs that has been answered, plus one for a yes.
    answer: AtomicU32,
    /// Notified when the queue has a job.
    pub new_job: Event,
    /// Notified for all else that a worker waits for: room, bytes, an acknowledgement.
    pub changed: Event,
}

#[repr(C)]
struct CauseText {
    /// The `live` value of the job that it is for, plus one.
    cancelled: AtomicU32,
    /// `u32::MAX` for a deadline.
    len: AtomicU32,
    text: [AtomicU8; CAUSE_BYTES],
}

impl Header {
    /// The word behind the context of `job`, and its value until the job is cancelled.
    #[inline]
    pub fn cancel_word(&self, job: u64) -> (&AtomicU32, u32) {
        // The top bit stays clear, so that no job has the value `NO_JOB`.
        (&self.current.cancel, (job as u32) << 2 >> 1)
    }

    /// Makes `job` ready to be cancelled.
    #[inline]
    pub fn prepare(&self, job: u64, now: Moment) {
        let (word, live) = self.cancel_word(job);
        word.store(live, Relaxed);
        self.begin(now);
    }

    /// Starts the clock of the current job.
    #[inline]
    pub fn begin(&self, now: Moment) {
        self.current.began.store(now, Relaxed);
    }

    /// Says that the worker has `job`, in case its claim word is overwritten.
    #[inline]
    pub fn confirm(&self, job: u64) {
        self.current.job.store(job, Relaxed);
    }

    /// Ends the current job, and says whether it had been cancelled. If so the parent may be about
    /// to kill the worker, which must claim no other job until its reply is acknowledged.
    #[inline]
    pub fn finish(&self) -> bool {
        self.current.cancel.swap(NO_JOB, AcqRel) & 1 == 1
    }

    /// Whether the worker is between jobs.
    #[inline]
    pub fn is_free(&self) -> bool {
        self.current.cancel.load(Acquire) == NO_JOB
    }

    pub fn job(&self) -> u64 {
        self.current.job.load(Relaxed)
    }

    #[inline]
    pub fn set_wake_word(&self, number: usize) {
        self.current.wake_word.store(number as u32, Relaxed);
    }

    /// The word to wake for the current job.
    pub fn wake_word(&self) -> usize {
        match self.is_free() {
            true => SUPERVISOR,
            false => self.current.wake_word.load(Relaxed) as usize,
        }
    }

    /// Answers the worker's question with this `number`.
    pub fn answer(&self, number: u32, is_yes: bool) {
        (self.orders.answer).store(number << 1 | u32::from(is_yes), Relaxed);
        self.orders.changed.notify();
    }

    /// The number of the last question that has been answered.
    pub fn last_answered(&self) -> u32 {
        self.orders.answer.load(Relaxed) >> 1
    }

    pub fn answer_to(&self, number: u32) -> Option<bool> {
        let word = self.orders.answer.load(Relaxed);
        (word >> 1 == number).then_some(word & 1 == 1)
    }

    pub fn began(&self) -> Moment {
        self.current.began.load(Relaxed)
    }

    /// Cancels the context of `job`, unless the worker has gone on. `text` is the cause, or `None`
    /// for a deadline.
    pub fn cancel(&self, job: u64, text: Option<&str>) {
        let (word, live) = self.cancel_word(job);
        let bytes = text.map(|text| &text.as_bytes()[..text.len().min(CAUSE_BYTES)]);
        for (slot, &byte) in self.cause.text.iter().zip(bytes.unwrap_or_default()) {
            slot.store(byte, Relaxed);
        }
        let len = bytes.map_or(u32::MAX, |bytes| bytes.len() as u32);
        self.cause.len.store(len, Relaxed);
        self.cause.cancelled.store(live | 1, Release);
        let _ = word.compare_exchange(live, live | 1, AcqRel, Acquire);
        futex::wake(word, true, true);
        self.orders.replies_taken.changed.notify();
    }

    /// Why the job whose cancel word was `live` has been cancelled.
    pub fn cause(&self, live: u32) -> Cause {
        if self.cause.cancelled.load(Acquire) != live | 1 {
            return cause_from_text("cancelled", false);
        }
        let len = self.cause.len.load(Relaxed);
        let text = self.cause.text.iter().take(len as usize);
        let bytes: Vec<_> = text.map(|byte| byte.load(Relaxed)).collect();
        cause_from_text(&String::from_utf8_lossy(&bytes), len == u32::MAX)
    }
}

#[cfg(test)]
mod tests {
    use crate::{FIRST_JOB, Link};
    use multi_os::Mapping;

    #[test]
    fn a_cancelled_worker_never_looks_free() {
        let link = Link::new(Mapping::anonymous(Link::LEN).unwrap().into(), 0);
        for job in [FIRST_JOB, (1 << 31) - 1, (1 << 32) - 1, u64::MAX] {
            link.header().prepare(job, 0);
            link.header().cancel(job, None);
            assert!(!link.header().is_free(), "job {job}");
            assert!(link.header().finish(), "job {job}");
        }
    }
}
