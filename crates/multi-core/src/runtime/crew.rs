//! An elastic set of parked threads behind one queue.
//!
//! The invariant: while a job is queued, some worker is *searching*: it is spinning, has been
//! woken, or is being started, and will look at the queue before it sleeps. A worker that takes a
//! job calls up the next one if jobs remain. So no job waits for another to finish, and whoever
//! submits pays for a wake-up only when everyone is asleep or busy.

use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicU32};
use crate::sync::{Lock, LockGuard, sleep_on, spin_until, wake_from};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

const IDLE_LIFE: Duration = Duration::from_secs(3);

/// Work that needs a thread to itself.
pub trait Job: Send + Sync {
    /// Does the work. It must not unwind.
    fn run(self: Arc<Self>);

    /// Called in place of `run` when the OS refuses a thread. Returns true to be queued again.
    fn refused(&self, error: &io::Error) -> bool;
}

/// Reused threads that exit after three idle seconds, and do not stop a fork while idle.
///
/// With `SERVICE` they are the library's service threads.
#[derive(Default)]
pub struct Crew<const SERVICE: bool = false> {
    state: Lock<State>,
    /// Whether the queue has a job, for spinning without the lock.
    has_jobs: AtomicBool,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Arc<dyn Job>>,
    searching: usize,
    /// The latest is woken first, so that the others can reach the end of their idle life.
    sleepers: Vec<Arc<AtomicU32>>,
}

impl<const SERVICE: bool> Crew<SERVICE> {
    /// Has `job` run on a thread of its own, or refused.
    pub fn submit(&'static self, job: Arc<dyn Job>) {
        let mut state = self.state.lock();
        state.jobs.push_back(job);
        self.call_up(state);
    }

    /// Restores the invariant after a change to `state`.
    fn call_up(&'static self, mut state: LockGuard<'static, State>) {
        loop {
            self.has_jobs.store(!state.jobs.is_empty(), Relaxed);
            if state.jobs.is_empty() || state.searching > 0 {
                return;
            }
            state.searching += 1;
            let sleeper = state.sleepers.pop();
            drop(state);
            if let Some(alarm) = sleeper {
                alarm.store(1, Release);
                return wake_from(&alarm, false, false);
            }
            let Err(error) = self.hire() else { return };
            state = self.state.lock();
            state.searching -= 1;
            if state.searching == 0
                && state.sleepers.is_empty()
                && let Some(job) = state.jobs.pop_front()
            {
                drop(state);
                let again = job.refused(&error).then_some(job);
                state = self.state.lock();
                state.jobs.extend(again);
            }
        }
    }

    #[cfg(loom)]
    fn hire(&'static self) -> io::Result<()> {
        crate::sync::model::spawn(|| self.work());
        Ok(())
    }

    #[cfg(not(loom))]
    fn hire(&'static self) -> io::Result<()> {
        if SERVICE {
            return super::service::spawn_service("multi-errand", || self.work());
        }
        let builder = std::thread::Builder::new().name("multi-worker".to_owned());
        builder.spawn(|| self.work()).map(drop)
    }

    fn work(&'static self) {
        let alarm = Arc::new(AtomicU32::new(0));
        loop {
            let expected = !SERVICE && spin_until(|| self.has_jobs.load(Relaxed));
            let mut state = self.state.lock();
            if let Some(job) = state.jobs.pop_front() {
                state.searching -= 1;
                self.call_up(state);
                job.run();
                self.state.lock().searching += 1;
            } else if !expected || cfg!(loom) {
                state.searching -= 1;
                alarm.store(0, Relaxed);
                state.sleepers.push(Arc::clone(&alarm));
                drop(state);
                if !self.sleep(&alarm) {
                    return;
                }
            }
        }
    }

    /// Sleeps until called up. False if the worker is to exit instead.
    fn sleep(&self, alarm: &Arc<AtomicU32>) -> bool {
        let mut retire_at = Some(Instant::now() + IDLE_LIFE);
        while alarm.load(Acquire) == 0 {
            let left = retire_at.map(|at| at.saturating_duration_since(Instant::now()));
            // The model has no clock, so there the idle life ends at once, racing with every call.
            if left == Some(Duration::ZERO) || (cfg!(loom) && left.is_some()) {
                let mut state = self.state.lock();
                if let Some(at) = state.sleepers.iter().position(|it| Arc::ptr_eq(it, alarm)) {
                    state.sleepers.remove(at);
                    return false;
                }
                // Someone has chosen this worker, and is about to sound the alarm.
                retire_at = None;
                continue;
            }
            let sleep = || sleep_on(alarm, false, 0, left);
            if cfg!(loom) {
                sleep();
            } else {
                // SAFETY: the worker is between jobs and holds no lock, and this only sleeps.
                unsafe { super::gate::rest(sleep) };
            }
        }
        true
    }
}

impl<const SERVICE: bool> fmt::Debug for Crew<SERVICE> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Crew").finish_non_exhaustive()
    }
}
