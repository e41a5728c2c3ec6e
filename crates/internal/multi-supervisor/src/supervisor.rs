//! The thread that takes a set's steps while no caller does.
//!
//! Each pool has its own, which sleeps in one `poll` on the pool's socket and its workers'
//! descriptors. One more serves all the forks of the program. Those have no descriptor to wake it
//! by, so it ticks while any of them lives.

use multi_core::backend::Failure;
use multi_jobs::TICK;
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use multi_runtime::{
    LocalEvent, Lock, PerProcess, contain, idle, spawn_bare_daemon, with_upgraded,
};
use std::cell::OnceCell;
use std::mem;
use std::os::fd::RawFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

/// The shortest pause of a supervisor that has no descriptor to wait for.
const SHORTEST_PAUSE: u64 = MILLISECOND / 10;

/// It stands for a pool's socket among the pids of its workers. Those of confined workers come below it.
pub(crate) const SOCKET: i32 = 0;

thread_local! {
    /// On a pool's thread, that pool.
    static POOL: OnceCell<Weak<dyn Supervised>> = const { OnceCell::new() };
}

/// The owner of a set, as a supervisor sees it.
pub trait Supervised: Send + Sync {
    /// Calls [`WorkerSet::supervise`](super::WorkerSet::supervise), and does what only the owner can,
    /// without blocking. False if it needs no more supervision.
    fn supervise(self: Arc<Self>, sleep: &mut Sleep) -> bool;

    /// Does the part of that which cannot wait, while a pool's thread is inside a waker.
    fn stand_in(&self) {}
}

/// How a supervisor's last sleep has ended, and what is to end its next.
#[derive(Default)]
pub struct Sleep {
    /// When it wakes at the latest.
    pub until: Moment,
    /// The descriptors to poll, each with its worker's pid or with [`SOCKET`].
    pub(crate) fds: Vec<(i32, RawFd)>,
    /// Which of those were ready.
    pub(crate) ready: Vec<i32>,
    /// The futures to wake first.
    pub(crate) wakers: Vec<Waker>,
}

/// A handle on the thread.
#[derive(Default)]
pub struct Supervisor {
    added: Lock<Vec<Weak<dyn Supervised>>>,
    has_added: AtomicBool,
    has_ended: AtomicBool,
    /// Notified for both of those.
    event: LocalEvent,
}

impl Supervisor {
    /// The one for forks. The first call starts its thread.
    pub fn of_forks() -> Result<&'static Self, Failure> {
        static FORKS: PerProcess<(Supervisor, Lock<bool>)> = PerProcess::new();
        let (supervisor, is_started) = FORKS.get();
        let mut is_started = is_started.lock();
        if !*is_started {
            let refused = "the OS refused the thread that watches processes; raise the limit on threads or memory";
            spawn_bare_daemon(c"multi-supervise", || supervisor.run(false))
                .map_err(|error| Failure::refused(refused, &error))?;
            *is_started = true;
        }
        Ok(supervisor)
    }

    /// Starts a thread for `pool`, which runs until that needs no more supervision.
    pub fn of_pool(pool: Arc<dyn Supervised>) -> Result<Arc<Self>, Failure> {
        let supervisor = Arc::<Self>::default();
        supervisor.add(Arc::downgrade(&pool));
        let own = Arc::clone(&supervisor);
        let run = move || {
            POOL.with(|it| _ = it.set(Arc::downgrade(&pool)));
            own.run(true);
            drop(pool);
            own.has_ended.store(true, Release);
            own.event.notify();
        };
        let refused = "the OS refused the pool's thread; raise the limit on threads or memory";
        spawn_bare_daemon(c"multi-pool", run).map_err(|error| Failure::refused(refused, &error))?;
        Ok(supervisor)
    }

    /// Has it supervise `owner`, until that says that it need not.
    pub fn add(&self, owner: Weak<dyn Supervised>) {
        let mut added = self.added.lock();
        added.push(owner);
        self.has_added.store(true, Relaxed);
        drop(added);
        self.event.notify();
    }

    /// Blocks until a pool's thread has let go of all that it holds. It may be inside a waker that
    /// waits for the caller, so this gives up after a while.
    pub fn join(&self) {
        if own_pool().is_none() {
            let deadline = Instant::now() + Duration::from_secs(1);
            self.event
                .wait_until(Some(deadline), || self.has_ended.load(Acquire));
        }
    }

    fn run(&self, ends_when_empty: bool) {
        let (mut owners, mut sleep) = (Vec::new(), Sleep::default());
        loop {
            let mut added = self.added.lock();
            owners.append(&mut added);
            self.has_added.store(false, Relaxed);
            drop(added);
            // It ticks once more after the last set, so that groups which follow each other need
            // not wake it.
            let was_empty = owners.is_empty();
            sleep.until = NEVER;
            owners
                .retain(|owner| with_upgraded(owner, |it| it.supervise(&mut sleep)) == Some(true));
            for waker in mem::take(&mut sleep.wakers) {
                contain(|| waker.wake());
            }
            if owners.is_empty() && ends_when_empty {
                return;
            }
            let left = sleep.until.saturating_sub(clock::now());
            if !sleep.fds.is_empty() {
                let timeout = (sleep.until != NEVER).then(|| Duration::from_nanos(left));
                // SAFETY: no lock is held, and a set is only changed under its lock.
                sleep.ready = unsafe { multi_os::poll_idly(&sleep.fds, timeout) };
            } else if owners.is_empty() {
                self.pause((!was_empty).then_some(TICK));
            } else {
                self.pause(Some(left.max(SHORTEST_PAUSE)));
            }
        }
    }

    /// Sleeps for so many nanoseconds. A set that is added ends only a pause that is over a tick.
    fn pause(&self, nanos: Option<u64>) {
        let deadline = nanos.map(|it| Instant::now() + Duration::from_nanos(it));
        let has_added = || self.has_added.load(Relaxed);
        let sleep = || match nanos {
            Some(nanos @ ..=TICK) => std::thread::sleep(Duration::from_nanos(nanos)),
            _ => _ = self.event.sleep_until(deadline, has_added),
        };
        // SAFETY: no lock is held, and this only reads an atomic and sleeps.
        unsafe { idle(sleep) };
    }
}

fn own_pool() -> Option<Arc<dyn Supervised>> {
    POOL.try_with(|it| it.get()?.upgrade()).ok()?
}

/// A waker runs on its pool's thread. If it waits for a set, this does that thread's work meanwhile,
/// and says when to do it again.
#[inline]
pub(crate) fn stand_in() -> Moment {
    let Some(pool) = own_pool() else {
        return NEVER;
    };
    pool.stand_in();
    clock::now() + MILLISECOND
}
