//! An elastic set of parked threads behind one queue.
//!
//! The invariant: for each queued job some worker is *searching*: it is spinning or has been
//! woken, and will look at the queue before it sleeps. So no job waits for
//! another to finish, and whoever submits pays for a wake-up only when everyone is asleep or busy.
//!
//! A job that can have no worker is never queued. The refusal goes to whoever submitted it, so one
//! caller's code never runs on another's thread.

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicBool, AtomicU32};
use crate::{Lock, sleep_on, spin_until, wake_from};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

const IDLE_LIFE: Duration = Duration::from_secs(3);

/// Work that needs a thread to itself.
pub trait Job: Send + Sync {
    /// Does the work. It must not unwind.
    fn run(self: Arc<Self>);
}

/// Reused threads that exit after three idle seconds, and do not stop a fork while idle.
///
/// With `DAEMON` they are the library's daemon threads.
#[derive(Default)]
pub struct ThreadPool<const DAEMON: bool = false> {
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

impl<const DAEMON: bool> ThreadPool<DAEMON> {
    /// Has `job` run on a thread of its own.
    ///
    /// # Errors
    ///
    /// The OS refused a thread. The job has been dropped.
    pub fn submit(&'static self, job: Arc<dyn Job>) -> io::Result<()> {
        let mut state = self.state.lock();
        let mut sleeper = None;
        if state.searching == state.jobs.len() {
            sleeper = state.sleepers.pop();
            if sleeper.is_none() {
                drop(state);
                return self.spawn(job);
            }
            state.searching += 1;
        }
        state.jobs.push_back(job);
        self.has_jobs.store(true, Relaxed);
        drop(state);
        if let Some(alarm) = sleeper {
            alarm.store(1, Release);
            wake_from(&alarm, false, false);
        }
        Ok(())
    }

    #[cfg(loom)]
    fn spawn(&'static self, job: Arc<dyn Job>) -> io::Result<()> {
        crate::model::spawn(|| self.work(job));
        Ok(())
    }

    #[cfg(not(loom))]
    fn spawn(&'static self, job: Arc<dyn Job>) -> io::Result<()> {
        if DAEMON {
            return super::daemon::spawn_daemon("multi-offload", || self.work(job));
        }
        let builder = std::thread::Builder::new().name("multi-worker".to_owned());
        builder.spawn(|| self.work(job)).map(drop)
    }

    fn work(&'static self, first: Arc<dyn Job>) {
        let (alarm, mut next) = (Arc::new(AtomicU32::new(0)), Some(first));
        while let Some(job) = next {
            job.run();
            self.state.lock().searching += 1;
            next = self.search(&alarm);
        }
    }

    /// Blocks until there is a job. `None` if the worker is to exit instead.
    fn search(&self, alarm: &Arc<AtomicU32>) -> Option<Arc<dyn Job>> {
        loop {
            let expected = !DAEMON && spin_until(|| self.has_jobs.load(Relaxed));
            let mut state = self.state.lock();
            if let Some(job) = state.jobs.pop_front() {
                state.searching -= 1;
                self.has_jobs.store(!state.jobs.is_empty(), Relaxed);
                return Some(job);
            }
            if !expected || cfg!(loom) {
                state.searching -= 1;
                alarm.store(0, Relaxed);
                state.sleepers.push(Arc::clone(alarm));
                drop(state);
                self.sleep(alarm).then_some(())?;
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
                unsafe { super::gate::idle(sleep) };
            }
        }
        true
    }
}

impl<const DAEMON: bool> fmt::Debug for ThreadPool<DAEMON> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThreadPool").finish_non_exhaustive()
    }
}
