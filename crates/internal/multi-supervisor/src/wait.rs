//! The one loop in which a caller waits for a set.

use crate::mailbox::Word;
use crate::mode::Mode;
use crate::state::State;
use crate::supervisor;
use crate::tick::TICK;
use crate::worker_set::WorkerSet;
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
}

/// What a waiter must watch besides its word.
struct Watch {
    due: Moment,
    /// The processes that are expected to exit, since a worker cannot announce its own end.
    handles: Vec<(i32, RawFd)>,
    spins: bool,
}

impl Waiter {
    pub fn new(word: Word) -> Self {
        Self {
            word,
            seen: AtomicU32::new(0),
        }
    }

    /// Steps and sleeps until `ready` is true or `deadline` passes, and says which. `ready` runs with
    /// no lock held, and is told whether the word has been woken since it last ran.
    #[inline]
    pub fn wait(
        &self,
        set: &WorkerSet,
        deadline: Moment,
        mut ready: impl FnMut(bool) -> bool,
    ) -> bool {
        let word = self.word.get(&set.own().memory);
        let mut began = None;
        loop {
            let count = word.count();
            let was_woken = self.seen.swap(count, Relaxed) != count;
            let watch = set.with(|state| {
                state.step();
                self.watch(state)
            });
            if ready(was_woken) {
                return true;
            }
            let now = clock::now();
            if now >= deadline {
                return false;
            }
            let mut until = deadline.min(watch.due).min(supervisor::stand_in());
            if matches!(self.word, Word::Shared(_)) {
                until = until.min(now + (now - *began.get_or_insert(now)).clamp(SLEEP.0, SLEEP.1));
            }
            if watch.handles.is_empty() || word.count() != count {
                // A caller that lets replies gather has no use for spinning.
                word.wait(
                    count,
                    until,
                    watch.spins && word.interest() != Interest::Stalls,
                );
            } else {
                let (pids, fds): (Vec<_>, Vec<_>) = watch.handles.into_iter().unzip();
                let timeout = Duration::from_nanos(deadline.saturating_sub(now).min(MILLISECOND));
                let ended = supervisor::ready_pids(pids, multi_os::poll(&fds, Some(timeout)));
                set.with(|state| state.handles_were_ready(&ended));
            }
        }
    }

    #[inline]
    fn watch(&self, state: &State) -> Watch {
        let mut watch = Watch {
            due: state.due,
            handles: Vec::new(),
            spins: !state.mode.is_one_task(),
        };
        match state.mode {
            // Whoever ends a pool cannot count on its supervisor, which may be inside a waker.
            Mode::Pool { .. } if matches!(self.word, Word::Shared(SET_WORD)) => {}
            // The supervisor does the rest, so that a step which is due does not wake every caller.
            Mode::Pool { .. } => watch.due = NEVER,
            // A long message flows only as fast as its worker is heard.
            _ if state.tick.sending_at + TICK > clock::now() => {}
            Mode::OneTask => {
                watch.handles = state
                    .slots
                    .handles(clock::now().saturating_sub(EXIT_EXPECTED_FOR))
            }
            Mode::WholeInput | Mode::Batches { .. } => watch.handles = state.slots.handles(NEVER),
        }
        watch
    }
}
