//! Which lane's jobs go into the queue next. Plain logic, with no clock and no OS.
//!
//! Lanes share the workers by time: the one that has used least goes first. Taking turns job by job
//! would make each quick item wait for a slow one.

use crate::TICK;
use multi_os::clock::{MILLISECOND, Moment};

/// For how long after its last job a lane is expected to submit another.
pub const EXPECTED_FOR: u64 = 2 * MILLISECOND;

/// The counts of one lane's jobs, and its use of the workers.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Share {
    /// Its jobs that are not yet in the queue, that are in it, and that workers have.
    pub waiting: usize,
    pub queued: usize,
    pub running: usize,
    /// Whether each job has a caller of its own, who is due as much time as a whole map.
    pub is_of_calls: bool,
    /// Whether one of its jobs has been claimed or has ended since the last `account`.
    pub has_moved: bool,
    /// How many have ended since the pace was last measured.
    pub finished: usize,
    /// How many end in a millisecond.
    pace: usize,
    /// The nanoseconds of a worker's time that it has had, and how many workers it has now.
    used: f64,
    workers: f64,
    /// Until then a worker is kept free for it.
    expected_until: Moment,
}

impl Share {
    pub fn unclaimed(&self) -> usize {
        self.waiting + self.queued
    }

    pub fn open(&self) -> usize {
        self.unclaimed() + self.running
    }

    pub fn is_expected(&self, now: Moment) -> bool {
        now < self.expected_until
    }

    /// How long the queue may be when this lane adds to it: what can start now, and about a
    /// millisecond of work.
    pub fn queue_limit(&self, idle_workers: usize) -> usize {
        idle_workers + 1 + self.pace
    }

    /// What it will have used once its queued jobs have run.
    fn promised(&self) -> f64 {
        let job_time = MILLISECOND.checked_div(self.pace as u64).unwrap_or(TICK);
        self.used + (self.queued as u64 * job_time) as f64
    }
}

/// The time that the lanes of one set have shared.
#[derive(Default)]
pub(super) struct Shares {
    /// By lane.
    pub lanes: Vec<Share>,
    accounted_at: Moment,
    paced_at: Moment,
    /// What a lane counts as having used if it wants nothing, so that it cannot save time up.
    floor: f64,
}

impl Shares {
    pub fn add_lane(&mut self, is_of_calls: bool) {
        self.lanes.push(Share {
            is_of_calls,
            used: self.floor,
            ..Share::default()
        });
    }

    /// Charges each lane for the time since the last call.
    pub fn account(&mut self, now: Moment) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.accounted_at, now));
        let since_paced = now.saturating_sub(self.paced_at);
        let mut least = f64::INFINITY;
        for lane in &mut self.lanes {
            lane.used += elapsed as f64 * lane.workers;
            if std::mem::take(&mut lane.has_moved) {
                lane.expected_until = now + EXPECTED_FOR;
            }
            let callers = if lane.is_of_calls {
                lane.open().max(1)
            } else {
                1
            };
            lane.workers = lane.running.max(lane.is_expected(now).into()) as f64 / callers as f64;
            match lane.unclaimed() > 0 || lane.is_expected(now) {
                true => least = least.min(lane.used),
                false => lane.used = lane.used.max(self.floor),
            }
            if since_paced >= TICK / 2 {
                lane.pace = (std::mem::take(&mut lane.finished) as u64 * MILLISECOND / since_paced)
                    as usize;
            }
        }
        if since_paced >= TICK / 2 {
            self.paced_at = now;
        }
        if least.is_finite() {
            self.floor = self.floor.max(least);
        }
    }

    /// Whether a map has to share the workers. The queue must then stay short.
    pub fn is_contended(&self, now: Moment) -> bool {
        let counts = |lane: &&Share| !lane.is_of_calls || lane.open() > 0 || lane.is_expected(now);
        self.lanes.iter().filter(counts).count() > 1
    }

    /// The lane whose turn it is.
    #[inline]
    fn least_promised(&self) -> Option<(usize, &Share)> {
        let lanes = self.lanes.iter().enumerate();
        let candidates = lanes.filter(|(_, it)| it.waiting > 0);
        candidates.min_by(|a, b| a.1.promised().total_cmp(&b.1.promised()))
    }

    /// How many idle workers `lane` must leave to others. A slow job must not take the worker that a lane
    /// which has had less is about to need.
    #[inline]
    fn workers_owed(&self, lane: &Share, now: Moment) -> usize {
        let is_owed = |it: &&Share| it.used < lane.used && (it.queued > 0 || it.is_expected(now));
        match lane.pace {
            0 => self.lanes.iter().filter(is_owed).count(),
            _ => 0,
        }
    }

    /// The lane that gets one of so many `free` workers, where each has a queue of its own.
    #[inline]
    pub fn next_lane(&self, free: usize, now: Moment) -> Option<usize> {
        let (number, lane) = self.least_promised()?;
        (self.workers_owed(lane, now) < free).then_some(number)
    }

    /// The lane that may queue jobs now, and how many.
    pub fn next(&self, idle_workers: usize, now: Moment) -> Option<(usize, usize)> {
        let (number, lane) = self.least_promised()?;
        if !self.is_contended(now) {
            return Some((number, lane.waiting));
        }
        let limit = match self.workers_owed(lane, now) {
            0 => lane.queue_limit(idle_workers),
            owed => idle_workers.saturating_sub(owed),
        };
        let room = limit.saturating_sub(self.lanes.iter().map(|it| it.queued).sum());
        (room > 0).then_some((number, room.min(1 + lane.pace)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Moment = 1000 * MILLISECOND;

    /// Two maps, of which the first has had both workers for 100 ms.
    fn after_slow_items() -> (Shares, Moment) {
        let mut shares = Shares::default();
        shares.add_lane(false);
        shares.add_lane(false);
        (
            shares.lanes[0].running,
            shares.lanes[0].waiting,
            shares.lanes[1].waiting,
        ) = (2, 9, 1);
        shares.account(START);
        shares.account(START + 100 * MILLISECOND);
        (shares, START + 100 * MILLISECOND)
    }

    #[test]
    fn the_lane_that_has_had_less_time_goes_first() {
        let (shares, now) = after_slow_items();
        assert_eq!(shares.next(0, now), Some((1, 1)));
    }

    #[test]
    fn a_worker_is_kept_for_a_moment_for_a_lane_that_is_owed_time() {
        let (mut shares, now) = after_slow_items();
        (shares.lanes[1].waiting, shares.lanes[1].has_moved) = (0, true);
        shares.account(now);
        assert_eq!(shares.next(1, now), None);
        assert_eq!(shares.next(2, now), Some((0, 1)));
        assert_eq!(shares.next(1, now + EXPECTED_FOR), Some((0, 1)));
    }

    #[test]
    fn a_lane_that_wants_nothing_saves_no_time_up() {
        let (mut shares, now) = after_slow_items();
        shares.lanes[1].waiting = 0;
        shares.account(now + START);
        shares.account(now + START);
        assert_eq!(shares.lanes[1].used, shares.lanes[0].used);
    }
}
