//! Looking at workers for what they do not announce: a claim, a death, or too much memory.

use crate::slots::Activity;
use crate::state::State;
use crate::supervisor::SOCKET;
use multi_jobs::TICK;
use multi_link::life::Order;
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};

/// The OS takes longer to answer about more children. So while nothing happens, the ticks of a large
/// set draw apart, to this much for each worker, and to at most `LONGEST_TICK`.
const TICK_PER_WORKER: u64 = 3 * MILLISECOND / 10;
const LONGEST_TICK: u64 = 20 * TICK;
/// The time between ticks in an idle pool that has more workers than descriptors to watch them by.
const IDLE_TICK: u64 = 1000 * MILLISECOND;
/// The same in one whose workers are confined and have a limit. They may not be as idle as they say.
const CONFINED_IDLE_TICK: u64 = 100 * MILLISECOND;
/// How many workers one tick checks in turn, so that it costs the same for any number.
const CHECKED: usize = 8;
/// How many workers one tick checks the memory of, besides those that are growing.
const MEMORY_CHECKS: usize = 16;
/// How many of those may have run since their last check, which makes it cost far more.
const MEMORY_READINGS: usize = 3;
/// Idle workers that have left a job in the queue for this many ticks are replaced.
const STUCK_TICKS: u32 = 100;

#[derive(Default)]
pub(crate) struct Tick {
    pub next: Moment,
    /// When a worker last sent something, came or went.
    pub active_at: Moment,
    /// When a part of a long message last came.
    pub sending_at: Moment,
    /// How many jobs had ended when a pool's supervisor last stepped.
    pub jobs_ended: u64,
    /// The slot that was last checked, and the one whose memory is checked next.
    checked: usize,
    next_memory_check: usize,
    /// The job at the front of the queue, and for how many ticks idle workers have left it there.
    front: u64,
    stuck_for: u32,
}

fn tick_length(workers: usize, quiet_for: u64, timeout: u64) -> u64 {
    let length = (workers as u64 * TICK_PER_WORKER).min(quiet_for);
    length
        .clamp(TICK, LONGEST_TICK)
        .min(timeout.max(MILLISECOND))
}

impl State {
    /// The longest that a claim or a death may go unseen from now on.
    pub fn tick_length(&self, now: Moment) -> u64 {
        let expects_claim =
            self.jobs.unclaimed() > 0 && self.slots.count(Activity::Busy) < self.size();
        let quiet_for = if expects_claim {
            0
        } else {
            now.saturating_sub(self.tick.active_at)
        };
        let timeout = self
            .options
            .task_timeout
            .map_or(NEVER, |it| clock::after(0, it));
        tick_length(self.size(), quiet_for, timeout)
    }

    /// When a tick is next needed. The supervisor of forks has its own, for as long as any lives.
    pub fn next_tick(&self, now: Moment) -> Moment {
        let is_starting = self.slots.count(Activity::Starting) > 0;
        if self.jobs.waits_for_output() {
            now + TICK
        } else if self.mode.is_one_task() {
            NEVER
        } else if self.jobs.open() > 0 || (is_starting && self.options.memory_limit.is_some()) {
            now + self.tick_length(now)
        } else if self.keeps_budgets() && self.slots.workers() > 0 {
            now + CONFINED_IDLE_TICK
        } else if self.slots.lacks_handles() {
            now + IDLE_TICK
        } else {
            NEVER
        }
    }

    fn keeps_budgets(&self) -> bool {
        self.has_own_queues()
            && (self.options.memory_limit.is_some() || self.options.cpu_limit.is_some())
    }

    pub fn tick(&mut self, now: Moment) {
        if now < self.tick.next {
            return;
        }
        self.tick.next = now + TICK / 2;
        self.find_dead(now);
        self.reap_orphans(&[]);
        if self.options.memory_limit.is_some() || self.keeps_budgets() {
            self.check_memory(now);
        }
        if !self.has_own_queues() {
            self.check_queue_moves(now);
        }
    }

    /// A worker that was woken and has not claimed the job may have been stopped by a signal.
    fn check_queue_moves(&mut self, now: Moment) {
        self.assign_claims();
        let is_stuck = self.jobs.queued() > 0
            && !self.slots.idle().is_empty()
            && self.jobs.front() == self.tick.front;
        self.tick.front = self.jobs.front();
        if !is_stuck {
            self.tick.stuck_for = 0;
            return;
        }
        self.tick.stuck_for += 1;
        // Where a reply can stop the group, a worker may rightly be waiting for its acknowledgement.
        let replaces = self.tick.stuck_for >= STUCK_TICKS && !self.options.can_stop_group();
        for slot in self.slots.idle().to_vec() {
            let worker = self.slots.get_mut(slot).expect("it is idle");
            worker.header().orders.new_job.notify();
            if replaces {
                worker.obey(Order::Dismiss, None, now);
                self.slots.note_change(slot);
            }
        }
    }

    /// Checks the memory of a few busy workers in turn, and of each that was growing.
    fn check_memory(&mut self, now: Moment) {
        let (mut checks, mut readings) = (0, 0);
        let end = self.slots.end();
        for slot in (self.tick.next_memory_check..)
            .take(end)
            .map(|slot| slot % end)
        {
            let has_turn = checks < MEMORY_CHECKS && readings < MEMORY_READINGS;
            if let Some(worker) = self.slots.get_mut(slot)
                && (has_turn || worker.memory.is_growing)
                && worker.may_be_running()
            {
                worker.check_budget(now);
                let has_run = worker.check_memory(now);
                self.slots.to_visit.push(slot);
                if has_turn {
                    checks += 1;
                    readings += usize::from(has_run);
                    self.tick.next_memory_check = slot + 1;
                }
            }
        }
    }

    /// Looks for workers that have died unnoticed, and says whether it has found one.
    ///
    /// One call names some child that is a zombie. But the host's own may hide ours, or the host
    /// may reap ours, so a few workers are also checked in turn. Those are visited too, in case the
    /// bit that says they have sent something has been overwritten.
    pub fn find_dead(&mut self, now: Moment) -> bool {
        let mut found = false;
        for _ in 0..self.slots.workers() {
            let zombie = multi_os::any_zombie().and_then(|pid| self.slots.slot_of(pid));
            if !zombie.is_some_and(|slot| self.check_worker(slot, now)) {
                break;
            }
            found = true;
        }
        let mut left = CHECKED.min(self.slots.workers());
        while left > 0 {
            self.tick.checked = (self.tick.checked + 1) % self.slots.end();
            if self.slots.get(self.tick.checked).is_some() {
                found |= self.check_worker(self.tick.checked, now);
                left -= 1;
            }
        }
        found
    }

    /// Has the worker visited. True if it has died.
    fn check_worker(&mut self, slot: usize, now: Moment) -> bool {
        self.slots.to_visit.push(slot);
        let worker = self.slots.get_mut(slot).expect("the slot has a worker");
        let is_dead = worker.process.try_reap().is_some();
        if is_dead {
            worker.expect_end(now);
        }
        is_dead
    }

    /// Says that the descriptors of the workers with these `pids` have been ready.
    pub fn handles_were_ready(&mut self, pids: &[i32]) {
        for &pid in pids.iter().filter(|&&it| it > SOCKET) {
            if let Some(slot) = self.slots.slot_of(pid) {
                self.slots
                    .get_mut(slot)
                    .expect("it has been found")
                    .expect_end(clock::now());
                self.slots.to_visit.push(slot);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_draw_apart_only_in_a_large_and_quiet_set() {
        let millis = |size, quiet_for: u64, timeout: u64| {
            tick_length(size, quiet_for * MILLISECOND, timeout * MILLISECOND) / MILLISECOND
        };
        let by_size = [1, 33, 100, 500, 100_000].map(|size| millis(size, 9000, 9000));
        assert_eq!(by_size, [10, 10, 30, 150, 200]);
        assert_eq!([5, 40].map(|it| millis(500, it, 9000)), [10, 40]);
        assert_eq!([0, 5, 40].map(|it| millis(500, 9000, it)), [1, 5, 40]);
    }
}
