//! An elastic set of parked threads, with a queue for each set of [`ThreadSettings`].
//!
//! The invariant: for each queued job some worker is *searching*: it is spinning or has been
//! woken, and will look at the queue before it sleeps. So no job waits for
//! another to finish, and whoever submits pays for a wake-up only when everyone is asleep or busy.
//!
//! A job that can have no worker is never queued. The refusal goes to whoever submitted it, so one
//! caller's code never runs on another's thread.
//!
//! A worker inherits the settings of the caller that started it, and serves only callers with the
//! same. If a job changes them, the worker exits.

use crate::atomic::AtomicBool;
use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::lock::Lock;
use crate::parked::{self, PoolThread};
use crate::settings::{ReadBudget, ThreadSettings};
use crate::spin::{lag, spin_until};
use crate::{sleep_on, wake_from};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

const IDLE_LIFE: Duration = Duration::from_secs(3);

/// Work that needs a thread to itself.
pub trait Job: Send + Sync {
    /// Does the work, on `thread`. It must not unwind.
    fn run(self: Arc<Self>, thread: &PoolThread);
}

/// Reused threads that exit after three idle seconds or with the process, and do not stop a fork while idle.
///
/// With `DAEMON` they are the library's daemon threads.
#[derive(Default)]
pub struct ThreadPool<const DAEMON: bool = false> {
    /// For callers with the program's settings.
    usual: Queue<DAEMON>,
    others: Lock<Vec<(ThreadSettings, &'static Queue<DAEMON>)>>,
    was_refused: std::sync::atomic::AtomicBool,
}

#[derive(Default)]
struct Queue<const DAEMON: bool> {
    state: Lock<State>,
    /// Whether the queue has a job, for spinning without the lock.
    has_jobs: AtomicBool,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Arc<dyn Job>>,
    searching: usize,
    /// The latest is woken first, so that the others can reach the end of their idle life.
    sleepers: Vec<Arc<PoolThread>>,
}

enum Search {
    Found(Arc<dyn Job>),
    CheckBeforeSleeping,
    Exit,
}

impl<const DAEMON: bool> ThreadPool<DAEMON> {
    /// Has `job` run on a thread of its own, and says whether that had to be woken from sleep.
    ///
    /// # Errors
    ///
    /// The OS refused a thread. The job has been dropped.
    pub fn submit(&'static self, job: Arc<dyn Job>) -> io::Result<bool> {
        let queue = match ThreadSettings::are_usual() {
            true => &self.usual,
            false => self.queue_for(ThreadSettings::remembered()),
        };
        queue.offer(job).or_else(|job| {
            // A read takes longer than a refusal, and those come in runs.
            let queue = match cfg!(loom) || (!DAEMON && self.was_refused.load(Relaxed)) {
                true => queue,
                false => self.queue_for(ThreadSettings::read()),
            };
            queue.offer(job).or_else(|job| {
                let spawned = self.spawn(queue, job);
                self.was_refused.store(spawned.is_err(), Relaxed);
                spawned.map(|()| false)
            })
        })
    }

    #[cfg(loom)]
    fn spawn(&'static self, queue: &'static Queue<DAEMON>, job: Arc<dyn Job>) -> io::Result<()> {
        crate::model::spawn(|| queue.work(None, job));
        Ok(())
    }

    #[cfg(not(loom))]
    fn spawn(&'static self, queue: &'static Queue<DAEMON>, job: Arc<dyn Job>) -> io::Result<()> {
        if DAEMON {
            return crate::daemon::spawn_daemon("multi-offload", || {
                crate::settings::reset_scheduling();
                queue.work(Some(ThreadSettings::read()), job);
            });
        }
        // It joins the queue for the settings that it really has.
        let work = || {
            let settings = ThreadSettings::read();
            self.queue_for(settings).work(Some(settings), job);
        };
        let builder = std::thread::Builder::new().name("multi-worker".to_owned());
        builder.spawn(work).map(drop)
    }

    fn queue_for(&'static self, settings: ThreadSettings) -> &'static Queue<DAEMON> {
        if settings == *ThreadSettings::program() {
            return &self.usual;
        }
        let mut others = self.others.lock();
        let known = others.iter().find(|it| it.0 == settings).map(|it| it.1);
        known.unwrap_or_else(|| {
            let queue = &*Box::leak(Box::default());
            others.push((settings, queue));
            queue
        })
    }
}

impl<const DAEMON: bool> Queue<DAEMON> {
    /// Gives `job` to a worker that has none, or hands it back. True if the worker was asleep.
    fn offer(&self, job: Arc<dyn Job>) -> Result<bool, Arc<dyn Job>> {
        let mut state = self.state.lock();
        let mut sleeper = None;
        if state.searching == state.jobs.len() {
            sleeper = state.sleepers.pop();
            if sleeper.is_none() {
                return Err(job);
            }
            state.searching += 1;
        }
        state.jobs.push_back(job);
        self.has_jobs.store(true, Relaxed);
        drop(state);
        if let Some(thread) = &sleeper {
            thread.woken.store(1, Release);
            wake_from(&thread.woken, false, false);
        }
        Ok(sleeper.is_some())
    }

    fn work(&self, at_start: Option<ThreadSettings>, first: Arc<dyn Job>) {
        let thread = Arc::new(PoolThread::default());
        if !DAEMON && !cfg!(loom) {
            thread.enrol();
        }
        // Whether a job has run since the settings were last compared.
        let mut unchecked = false;
        let mut next = Search::Found(first);
        loop {
            let check = match next {
                Search::Found(job) => {
                    thread.set_busy(true);
                    job.run(&thread);
                    thread.set_busy(false);
                    unchecked = !cfg!(loom);
                    let was_woken = unchecked && thread.woken.swap(0, Relaxed) == 1;
                    let check = unchecked && ReadBudget::spend();
                    if check && was_woken {
                        // It is often woken on the core of whoever waits for the job.
                        lag(0);
                    }
                    check
                }
                Search::CheckBeforeSleeping => true,
                Search::Exit => return,
            };
            if check && Some(ThreadSettings::read()) != at_start {
                return;
            }
            unchecked &= !check;
            next = self.search(&thread, unchecked);
        }
    }

    /// Blocks until there is a job. An `unchecked` worker only spins.
    fn search(&self, thread: &Arc<PoolThread>, unchecked: bool) -> Search {
        self.state.lock().searching += 1;
        loop {
            let expected = !DAEMON && spin_until(|| self.has_jobs.load(Relaxed));
            let mut state = self.state.lock();
            if let Some(job) = state.jobs.pop_front() {
                state.searching -= 1;
                self.has_jobs.store(!state.jobs.is_empty(), Relaxed);
                return Search::Found(job);
            }
            if !expected || cfg!(loom) {
                state.searching -= 1;
                if unchecked {
                    return Search::CheckBeforeSleeping;
                }
                thread.woken.store(0, Relaxed);
                state.sleepers.push(Arc::clone(thread));
                drop(state);
                if !self.sleep(thread) {
                    return Search::Exit;
                }
            }
        }
    }

    /// Sleeps until woken for a job. False if the worker is to exit instead.
    fn sleep(&self, thread: &Arc<PoolThread>) -> bool {
        let mut exit_at = Some(Instant::now() + IDLE_LIFE);
        while thread.woken.load(Acquire) == 0 {
            let left = exit_at.map(|at| at.saturating_duration_since(Instant::now()));
            // The model has no clock, so there the idle life ends at once, racing with every call.
            if left.is_some_and(|left| left.is_zero() || cfg!(loom) || parked::is_exiting()) {
                let mut state = self.state.lock();
                if let Some(at) = state.sleepers.iter().position(|it| Arc::ptr_eq(it, thread)) {
                    state.sleepers.remove(at);
                    return false;
                }
                // Someone has chosen this worker, and is about to wake it.
                exit_at = None;
                continue;
            }
            let sleep = || sleep_on(&thread.woken, false, 0, left);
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
