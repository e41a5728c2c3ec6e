//! Back-pressure for backends that queue tasks.

use super::roll::Roll;
use super::task_count::Want;
use crate::config::Config;
use crate::context::wake_on_cancel;
use multi_runtime::spin_until;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The queue's capacity unless it is set. A short one has spawner and workers wake each other often.
const DEFAULT_QUEUE: usize = 1024;
/// How often a task that spawns into its own full group pauses, and for how long at most.
const SELF_SPAWNS_PER_PAUSE: usize = 1024;
const SELF_SPAWN_PAUSE: Duration = Duration::from_millis(1);

/// How many tasks a group takes before `spawn` blocks.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// How many run at once.
    pub limit: usize,
    /// How many run or wait.
    pub total: usize,
}

impl Capacity {
    /// The capacity that `config` and a queue of `capacity` give.
    pub fn new(config: &Config, capacity: Option<usize>) -> Self {
        let limit = config.limit.unwrap_or(usize::MAX);
        Self {
            limit,
            total: limit.saturating_add(capacity.unwrap_or(DEFAULT_QUEUE)),
        }
    }

    /// Blocks a spawner that found the group full. False if it should look again; true if it must
    /// go ahead over it, because the group is cancelled or may be waiting for this very task.
    pub fn wait(self, roll: &Roll) -> bool {
        let context = roll.judge().context();
        let half_empty = || roll.left() < self.total - (self.total - self.limit) / 2;
        if roll.nesting().encloses_current() {
            if self.limit > 1 && roll.started().is_multiple_of(SELF_SPAWNS_PER_PAUSE) {
                let deadline = Instant::now() + SELF_SPAWN_PAUSE;
                roll.wait_until(Want::Outcome, Some(deadline), half_empty);
            }
            return true;
        }
        // Taking each place as it comes free would pass cache lines back and forth for every task.
        spin_until(half_empty);
        let may_go_on = || roll.left() < self.total || context.is_cancelled();
        if !may_go_on() {
            let spawners = roll.count.spawners.get_or_init(Arc::default);
            let to_wake = Arc::clone(spawners);
            let _guard = wake_on_cancel(context, move || to_wake.0.notify_all());
            spawners.0.sleep_until(None, may_go_on);
            // The caller is about to take one of the free places.
            spawners.0.pass_on(|| roll.left() + 1 < self.total);
        }
        context.is_cancelled()
    }
}
