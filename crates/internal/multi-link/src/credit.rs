//! How a reader that is behind holds back a task's streamed replies.
//!
//! The parent always empties a worker's ring, so that the end of a job is never stuck behind its
//! replies. Instead both sides add up what each reply [costs](cost), and the reader tells the worker
//! how far it has taken them. The worker begins no reply while a whole [`WINDOW`] is not taken.

use crate::Link;
use multi_runtime::Event;
use multi_runtime::atomic::AtomicU64;
use multi_runtime::atomic::Ordering::Relaxed;
use std::time::Instant;

pub const WINDOW: u64 = 128 << 10;
/// About what the parent needs for a reply besides its bytes.
const OVERHEAD: u64 = 32;

/// A reply with descriptors fills the window, since those are scarce.
#[inline]
pub fn cost(len: usize, descriptors: usize) -> u64 {
    match descriptors {
        0 => len as u64 + OVERHEAD,
        _ => len as u64 + WINDOW,
    }
}

/// The sum that the reader has taken, in shared memory. Zeroed memory is a valid one.
#[derive(Default)]
#[repr(C)]
pub struct Taken {
    sum: AtomicU64,
    /// Notified when that grows, and when the job is cancelled.
    pub changed: Event,
}

impl Taken {
    /// It does no harm once the worker has gone on to another job, since the sums only grow.
    pub fn raise_to(&self, sum: u64) {
        self.sum.fetch_max(sum, Relaxed);
        self.changed.notify();
    }
}

/// The means to tell a worker that its replies have been taken, up to a sum of their costs.
#[derive(Debug)]
pub struct Credit {
    pub link: Link,
    pub sum: u64,
}

impl Credit {
    pub fn give(&self) {
        self.link.header().orders.replies_taken.raise_to(self.sum);
    }
}

/// The worker's sums, over its whole life.
#[derive(Default)]
pub struct Account {
    pub sent: u64,
    /// What it had sent before this job, which holds back no other.
    before_job: u64,
    /// What it last saw the reader to have taken.
    taken: u64,
}

impl Account {
    pub fn begin_job(&mut self) {
        (self.before_job, self.taken) = (self.sent, self.sent);
    }

    /// The cost of this job's replies that have been `taken`.
    pub fn look(&mut self, taken: &Taken) -> u64 {
        self.taken = taken.sum.load(Relaxed).clamp(self.taken, self.sent);
        self.taken - self.before_job
    }

    /// Whether the worker may begin another reply.
    #[inline]
    pub fn has_credit(&mut self, taken: &Taken) -> bool {
        self.sent < self.taken + WINDOW || self.sent < self.before_job + self.look(taken) + WINDOW
    }

    /// Blocks until it [`has_credit`](Self::has_credit), `gives_up` or `deadline`.
    pub fn wait(&mut self, taken: &Taken, deadline: Option<Instant>, gives_up: impl Fn() -> bool) {
        (taken.changed).wait_until(deadline, || self.has_credit(taken) || gives_up());
    }

    /// Adds a reply that has been sent, and says whether the parent must hear of it at once.
    ///
    /// Replies that follow each other closely may share a wake-up. But the first must not wait, and
    /// the reader should get going well before the window is full.
    #[inline]
    pub fn add(&mut self, cost: u64) -> bool {
        let before = self.sent - self.before_job;
        self.sent += cost;
        before == 0
            || before / (WINDOW / 4) != (before + cost) / (WINDOW / 4)
            || self.sent >= self.taken + WINDOW
    }
}
