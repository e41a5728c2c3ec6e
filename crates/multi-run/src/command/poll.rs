//! Deadlines for `poll`.

use nix::poll::PollTimeout;
use std::time::Instant;

/// The time left, rounded up so that a wait does not end early.
pub(super) fn timeout_until(deadline: Option<Instant>) -> PollTimeout {
    deadline.map_or(PollTimeout::NONE, |deadline| {
        let left = deadline.saturating_duration_since(Instant::now());
        PollTimeout::try_from(left.as_nanos().div_ceil(1_000_000)).unwrap_or(PollTimeout::MAX)
    })
}
