//! Looking at workers for what they cannot announce: a claim, a death, or too much memory.

use super::life::{Life, Order};
use super::state::State;
use super::worker::Worker;
use crate::clock::{self, MILLISECOND, Moment, NEVER};
use crate::sys;

/// The usual time between two looks.
pub(crate) const TICK: u64 = 10 * MILLISECOND;
/// How many workers one tick asks the OS about, so that it costs the same for any number.
const SWEPT: usize = 8;
/// The OS takes longer to answer about more children. So while nothing happens, a large set's ticks
/// draw apart, to this much for each worker, and at most that.
const QUIET_TICK: (u64, u64) = (3 * MILLISECOND / 10, 20 * TICK);
/// How many workers one tick checks the memory of, besides those that are growing, and how many of
/// them may have run since their last check, which costs far more.
const WATCHED: (usize, usize) = (16, 3);
/// Idle workers that have left a job in the queue for this many ticks are replaced.
const STUCK: u32 = 100;

#[derive(Default)]
pub(super) struct Tick {
    pub next: Moment,
    /// When a worker last sent something, came or went.
    pub stirred_at: Moment,
    /// The slot at which the next sweep starts.
    slot: usize,
    /// The slot whose turn it is to have its memory checked.
    watched: usize,
    /// The front of the queue, and for how many ticks it has been there.
    front: (u64, u32),
    /// How many jobs had ended at the last tick, and how many since the one before.
    ended: u64,
    pub rate: usize,
}

/// The time between ticks for `size` workers that have been quiet for so long, if it is over [`TICK`].
fn quiet_tick(size: usize, quiet_for: u64, timeout: u64) -> Option<u64> {
    let length = (size as u64 * QUIET_TICK.0).min(QUIET_TICK.1);
    Some(length.min(quiet_for).min(timeout)).filter(|&it| it > TICK)
}

impl State {
    /// The longest that a claim may go unseen.
    pub fn beat(&self) -> u64 {
        self.timeout().clamp(MILLISECOND, TICK)
    }

    /// How long until the next tick, if that may be more than [`TICK`].
    pub fn tick_length(&self, now: Moment) -> Option<u64> {
        let quiet_for = now.saturating_sub(self.tick.stirred_at);
        quiet_tick(self.size(), quiet_for, self.timeout())
            .filter(|_| self.unclaimed() == 0 || self.busy() == self.size())
    }

    fn timeout(&self) -> u64 {
        let timeout = self.rules.timing.task_timeout;
        timeout.map_or(NEVER, |it| clock::after(0, it))
    }

    pub(super) fn tick(&mut self, now: Moment) {
        if now < self.tick.next {
            return;
        }
        let (tick, ended) = (&mut self.tick, self.jobs.succeeded + self.jobs.failed);
        (tick.next, tick.rate, tick.ended) = (now + TICK / 2, (ended - tick.ended) as usize, ended);
        if self.sweep(now) {
            self.due = 0;
        }
        self.reap_orphans(&[]);
        if self.rules.options.memory_limit.is_some() {
            self.watch_memory(now);
        }
        // A worker that was woken and has not claimed the job may be stopped.
        self.assign_claims();
        let waits =
            self.jobs.queued.all() > 0 && self.all().any(|it| matches!(it.life, Life::Idle { .. }));
        let (front, ticks) = (self.jobs.front(), self.tick.front.1 + 1);
        self.tick.front = (
            front,
            if waits && front == self.tick.front.0 {
                ticks
            } else {
                0
            },
        );
        let idle =
            |it: &&mut Box<Worker>| self.tick.front.1 > 0 && matches!(it.life, Life::Idle { .. });
        for worker in self
            .workers
            .iter_mut()
            .flatten()
            .filter(idle)
            .take(if waits { usize::MAX } else { 0 })
        {
            worker.header().orders.new_job.notify();
            // With a verdict to wait for, it has a reason.
            if self.tick.front.1 >= STUCK && !self.rules.heeded {
                worker.obey(Order::Dismiss, None, now, &self.rules);
            }
        }
    }

    /// Checks the memory of a few busy workers in turn, and of each that was growing.
    fn watch_memory(&mut self, now: Moment) {
        let (len, (mut turns, mut readings)) = (self.workers.len(), WATCHED);
        for slot in (self.tick.watched..).take(len).map(|slot| slot % len) {
            let has_turn = turns > 0 && readings > 0;
            if let Some(worker) = &mut self.workers[slot]
                && (has_turn || worker.is_growing)
                && !worker.life.is_ending()
                && !worker.header().is_free()
            {
                let has_run = worker.check_memory(now, &self.rules);
                self.due *= u64::from(!worker.life.is_ending());
                if has_turn {
                    (turns, readings) = (turns - 1, readings - usize::from(has_run));
                    self.tick.watched = slot + 1;
                }
            }
        }
    }

    /// Looks for workers that have died unnoticed, and says whether it has found one.
    ///
    /// One call shows whether any child is a zombie. But the host's own may hide ours, or the host
    /// may reap ours, so a few workers are also asked for in turn.
    pub(super) fn sweep(&mut self, now: Moment) -> bool {
        let len = self.workers.len();
        let is_ours = |pid| self.all().any(|it| it.process.pid() == pid);
        let count = if len <= SWEPT || sys::any_zombie().is_some_and(is_ours) {
            len
        } else {
            SWEPT
        };
        let mut found = false;
        for _ in 0..count {
            self.tick.slot = (self.tick.slot + 1) % len;
            if let Some(worker) = &mut self.workers[self.tick.slot]
                && worker.process.try_reap().is_some()
            {
                worker.suspect(now);
                found = true;
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_draw_apart_only_in_a_large_and_quiet_set() {
        let millis = |size, quiet_for: u64, timeout: u64| {
            let length = quiet_tick(size, quiet_for * MILLISECOND, timeout * MILLISECOND);
            length.map(|it| it / MILLISECOND)
        };
        let by_size = [1, 33, 100, 500, 100_000].map(|size| millis(size, 9000, 9000));
        assert_eq!(by_size, [None, None, Some(30), Some(150), Some(200)]);
        assert_eq!([10, 40].map(|it| millis(500, it, 9000)), [None, Some(40)]);
        assert_eq!([10, 40].map(|it| millis(500, 9000, it)), [None, Some(40)]);
    }
}
