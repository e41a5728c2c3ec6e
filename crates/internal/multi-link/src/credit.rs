//! How a reader that is behind holds back a task's streamed replies.
//!
//! The parent always empties a worker's ring, so that the end of a job is never stuck behind its
//! replies. Instead both sides add up what each reply [costs](cost), and the reader tells the worker
//! how far it has taken them. The worker begins no reply while a whole [`WINDOW`] is not taken.

use crate::Link;
use std::sync::atomic::Ordering::Relaxed;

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

/// The means to tell a worker that its replies have been taken, up to a sum of their costs.
#[derive(Debug)]
pub struct Credit {
    pub link: Link,
    pub sum: u64,
}

impl Credit {
    /// It does no harm once the worker has gone on to another job, since the sums only grow.
    pub fn give(&self) {
        let orders = &self.link.header().orders;
        orders.replies_taken.fetch_max(self.sum, Relaxed);
        orders.changed.notify();
    }
}
