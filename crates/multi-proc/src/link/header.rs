//! The words at the start of a link.

use super::ring::Cursors;
use multi_core::Cause;
use multi_core::backend::cause_from_text;
use multi_runtime::{Event, Padded, futex};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

/// The number of a worker's first job. It is far from zero, which scribbles are full of.
pub(crate) const FIRST_JOB: u64 = 1 << 40;
const CAUSE_BYTES: usize = 1000;

/// Zeroed memory is valid, but needs [`reset`](Self::reset).
#[repr(C)]
pub(crate) struct Header {
    pub(super) cursors: [Cursors; 2],
    pub job: Padded<Current>,
    pub orders: Padded<Orders>,
    cause: CauseText,
}

/// What the worker writes for each job.
#[repr(C)]
pub(crate) struct Current {
    /// The first job that is neither claimed nor revoked. The worker claims a job by moving this
    /// past it, and the parent revokes all the rest by moving it past those.
    next: AtomicU64,
    /// When the latest job began.
    pub began: AtomicU64,
    /// The word behind the job's context: twice its number, plus one once it is cancelled.
    pub cancel: AtomicU32,
}

/// What the parent sets.
#[repr(C)]
pub(crate) struct Orders {
    /// The deadline of the group or call that the jobs belong to.
    pub deadline: AtomicU64,
    /// How many replies the stopping rules have seen.
    pub judged: AtomicU64,
    /// Which bell to ring.
    pub bell: AtomicU32,
    /// Not zero once the worker is to exit.
    pub dismissed: AtomicU32,
    /// Notified after any change by the parent, to the rings too.
    pub changed: Event,
}

#[repr(C)]
struct CauseText {
    /// The `live` value of the job that it is for.
    live: AtomicU32,
    /// `u32::MAX` for a deadline.
    len: AtomicU32,
    text: [AtomicU8; CAUSE_BYTES],
}

impl Header {
    /// Makes the link ready for a new worker.
    pub fn reset(&self) {
        self.cursors.iter().for_each(Cursors::reset);
        self.job.0.next.store(FIRST_JOB, Relaxed);
        self.orders.0.judged.store(0, Relaxed);
        self.orders.0.dismissed.store(0, Relaxed);
        self.cause.live.store(1, Relaxed);
    }

    /// The value of the cancel word while job `number` is not cancelled.
    pub fn live(number: u64) -> u32 {
        (number as u32) << 1
    }

    /// Takes job `number` for the worker, unless it has been revoked.
    pub fn claim(&self, number: u64, now: u64) -> bool {
        let job = &self.job.0;
        // First, so that a parent which sees the claim can cancel it.
        job.cancel.store(Self::live(number), Relaxed);
        job.began.store(now, Relaxed);
        job.next
            .compare_exchange(number, number + 1, AcqRel, Relaxed)
            .is_ok()
    }

    /// The first job that is neither claimed nor revoked.
    pub fn unclaimed(&self) -> u64 {
        self.job.0.next.load(Acquire)
    }

    /// Revokes the unclaimed jobs before `end`, and returns the number of the first of them.
    pub fn revoke(&self, end: u64) -> u64 {
        self.job.0.next.swap(end, AcqRel)
    }

    /// Cancels the context of job `number`, unless the worker has gone on. `text` is the cause, or
    /// `None` for a deadline.
    pub fn cancel(&self, number: u64, text: Option<&str>) {
        let live = Self::live(number);
        let bytes = text.map(|text| &text.as_bytes()[..text.len().min(CAUSE_BYTES)]);
        for (slot, &byte) in self.cause.text.iter().zip(bytes.unwrap_or_default()) {
            slot.store(byte, Relaxed);
        }
        self.cause
            .len
            .store(bytes.map_or(u32::MAX, |bytes| bytes.len() as u32), Relaxed);
        self.cause.live.store(live, Release);
        let _ = self
            .job
            .0
            .cancel
            .compare_exchange(live, live | 1, AcqRel, Relaxed);
        futex::wake(&self.job.0.cancel, true, true);
    }

    /// Why the job whose cancel word was `live` has been cancelled.
    pub fn cause(&self, live: u32) -> Cause {
        if self.cause.live.load(Acquire) != live {
            return cause_from_text("cancelled", false);
        }
        let len = self.cause.len.load(Relaxed);
        let bytes: Vec<_> = self
            .cause
            .text
            .iter()
            .take(len as usize)
            .map(|byte| byte.load(Relaxed))
            .collect();
        cause_from_text(&String::from_utf8_lossy(&bytes), len == u32::MAX)
    }
}
