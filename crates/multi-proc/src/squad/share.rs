//! Which worker gets which job.
//!
//! Workers hold many quick jobs each, so that none costs a round trip. A job that is stuck behind a
//! slow one is revoked and given to another worker.

use super::Member;
use super::state::{Role, State};
use crate::clock::{MILLISECOND, Moment};

/// A job is slow once it has run for this long.
const SLOW: u64 = 10 * MILLISECOND;
/// How long a map keeps a pool's worker while others are in line for one.
const TURN: u64 = 5 * MILLISECOND;

impl Member {
    fn is_slow(&self, now: Moment) -> bool {
        now.saturating_sub(self.worker.running_since()) > SLOW
    }

    pub(super) fn must_yield(&self, now: Moment) -> bool {
        matches!(&self.role, Role::Lent(seat) if now > self.joined_at + TURN && seat.is_wanted())
    }

    fn takes_jobs(&self, now: Moment) -> bool {
        !matches!(self.role, Role::Task(..)) && self.worker.capacity() > 0 && !self.must_yield(now)
    }
}

impl State {
    pub(super) fn share_out(&mut self, now: Moment) {
        if self.depth == 0 {
            return;
        }
        let Self {
            members, pending, ..
        } = self;
        let any_quick = members
            .iter()
            .any(|it| it.takes_jobs(now) && !it.is_slow(now));
        let open = |it: &Member| it.takes_jobs(now) && !(any_quick && it.is_slow(now));
        for member in members
            .iter_mut()
            .filter(|it| it.worker.load() > 1 && !open(it))
        {
            member.worker.revoke(pending);
        }
        if pending.is_empty()
            && members.iter().any(|it| it.worker.load() == 0 && open(it))
            && let Some(busiest) = members
                .iter_mut()
                .filter(|it| it.worker.load() > 1)
                .max_by_key(|it| it.worker.load())
        {
            busiest.worker.revoke(pending);
        }
        if pending.is_empty() {
            return;
        }
        let loads = members
            .iter()
            .filter(|it| open(it))
            .map(|it| it.worker.load());
        let (takers, total) = loads.fold((0, pending.len()), |(takers, total), load| {
            (takers + 1, total + load)
        });
        for level in [1, total.div_ceil(usize::max(takers, 1)).min(self.depth)] {
            for Member { worker, .. } in members.iter_mut().filter(|it| open(it)) {
                let count = level.min(worker.capacity()).saturating_sub(worker.load());
                pending
                    .drain(..count.min(pending.len()))
                    .for_each(|job| worker.assign(job));
            }
        }
    }

    /// Whether one more worker would have something to do.
    pub(super) fn has_spare_jobs(&self) -> bool {
        !self.pending.is_empty() || self.members.iter().any(|it| it.worker.load() > 1)
    }
}
