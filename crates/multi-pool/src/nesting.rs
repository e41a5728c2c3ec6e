//! A bound on workers that build pools as they start.
//!
//! `on_start`, or a thread of a constructor's, may build a pool whose own workers then do the same.
//! So each such pool divides an allowance among its workers, and one that has none left is refused.
//! A task is run only for a caller, so a worker that has had one needs no bound.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

const WHOLE: usize = 64;

static ALLOWANCE: AtomicUsize = AtomicUsize::new(WHOLE);

/// In a worker, before any code of the user's.
pub(crate) fn begin_with(allowance: usize) {
    ALLOWANCE.store(allowance, Relaxed);
}

/// In a worker, before each task.
#[inline]
pub(crate) fn lift() {
    ALLOWANCE.store(WHOLE, Relaxed);
}

/// The allowance of each of a new pool's `workers`.
pub(crate) fn share_among(workers: usize) -> Result<usize, &'static str> {
    match ALLOWANCE.load(Relaxed) {
        0 => Err(
            "workers are building pools as they start, and so are their workers, without end; \
            look at `on_start`, the state, and threads that constructors start",
        ),
        // The workers of any pool may each have one.
        WHOLE => Ok((WHOLE / workers.max(2)).max(1)),
        allowance => Ok(allowance / workers.max(2)),
    }
}
