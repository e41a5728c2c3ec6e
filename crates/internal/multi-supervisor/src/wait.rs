//! The one loop in which a caller waits for a set.

use crate::state::State;
use crate::supervisor;
use crate::worker_set::WorkerSet;
use multi_jobs::{TICK, Word};
use multi_link::{Interest, SET_WORD};
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use std::os::fd::RawFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A worker can die as it wakes a shared word, or overwrite it. So a sleep on one lasts no longer
/// than the wait has so far, within these bounds.
const SLEEP: (u64, u64) = (250 * MILLISECOND, 10_000 * MILLISECOND);
/// For this long after its fork, a worker with one task is expected to exit at any moment.
const EXIT_EXPECTED_FOR: u64 = 20 * MILLISECOND;

/// A thread's means to be woken.
pub(crate) struct Waiter {
    pub word: Word,
    /// The word's count when the thread last looked for replies.
    seen: AtomicU32,
    /// The call that it waits for to the end, if that goes to a confined worker.
    pub call: Option<u64>,
}

impl Waiter {
    pub fn new(word: Word) -> Self {
        Self {
            word,
            seen: AtomicU32::new(0),
            call: None,
        }
    }

    /// Steps and sleeps until `ready` is true or `deadline` passes, and says which. `ready` runs with
    /// no lock held, and is told whether the word has been woken since it last ran.
    pub fn wait(
        &self,
        set: &WorkerSet,
        deadline: Moment,
        ready: &mut dyn FnMut(bool) -> bool,
    ) -> bool {
        let word = self.word.get(set.memory());
        let mut began = None;
        loop {
            let count = word.count();
            let was_woken = self.seen.swap(count, Relaxed) != count;
            let (due, exiting, is_group, watch) = set.with(|state| {
                state.step();
                // A pool's supervisor takes the steps that are due, so that they do not wake every
                // caller. But whoever ends the pool cannot count on it: it may be inside a waker.
                let keeps_time =
                    !state.mode.is_pool() || matches!(self.word, Word::Shared(SET_WORD));
                let due = if keeps_time { state.due } else { NEVER };
                let watch = self.call.and_then(|call| state.watch(call));
                (due, exiting_forks(state), state.mode.is_one_task(), watch)
            });
            if ready(was_woken) {
                return true;
            }
            let now = clock::now();
            if now >= deadline {
                return false;
            }
            let mut until = deadline.min(due).min(supervisor::stand_in());
            if matches!(self.word, Word::Shared(_)) {
                until = until.min(now + (now - *began.get_or_insert(now)).clamp(SLEEP.0, SLEEP.1));
            }
            if let Some(watch) = watch {
                if !watch.spin(|| word.count() != count) {
                    word.wait(count, until, false);
                }
            } else if exiting.is_empty() || word.count() != count {
                // It is no use to spin for a whole process, or while replies are to gather.
                let spins = !is_group && word.interest() != Interest::Stalls;
                word.wait(count, until, spins);
            } else {
                let timeout = Duration::from_nanos(deadline.saturating_sub(now).min(MILLISECOND));
                let ended = multi_os::poll(&exiting, Some(timeout));
                set.with(|state| state.handles_were_ready(&ended));
            }
        }
    }
}

/// The forks that are expected to exit, which they cannot announce.
#[inline]
fn exiting_forks(state: &State) -> Vec<(i32, RawFd)> {
    // A long message flows only as fast as its worker is heard.
    if state.mode.is_pool() || state.tick.sending_at + TICK > clock::now() {
        return Vec::new();
    }
    state.slots.handles(match state.mode.is_one_task() {
        true => clock::now().saturating_sub(EXIT_EXPECTED_FOR),
        false => NEVER,
    })
}
