//! The fork gate: proof that no other thread can be holding a lock.
//!
//! A library thread goes to sleep through [`idle`], which counts it. A thread that wants to fork
//! closes the gate, so that no counted thread can wake, and then asks the OS how many threads
//! there are. If that is the idle ones and itself, nobody else is running, and nobody is left
//! who could start a thread. Threads that are starting, exiting or running a task are in the OS's
//! count alone, so they hold the fork back without any bookkeeping.

use super::daemon;
use super::per_process::PerProcess;
use crate::own_threads::{self, OWN_PATIENCE};
use crate::sys;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::{Duration, Instant};
use std::{io, thread};

/// The other bits count the idle threads.
const CLOSED: u32 = 1 << 31;
static GATE: PerProcess<AtomicU32> = PerProcess::new();

/// Runs `sleep` as an idle thread, so that the process may fork meanwhile. It returns only once
/// no fork is under way.
///
/// # Safety
///
/// The calling thread must hold no lock and have no shared data half-changed, and `sleep` must do
/// nothing but block in a system call. It must not unwind.
pub unsafe fn idle<R>(sleep: impl FnOnce() -> R) -> R {
    let gate = GATE.get();
    let counted_sleep = || {
        gate.fetch_add(1, Release);
        let result = sleep();
        loop {
            let word = gate.load(Relaxed);
            if word & CLOSED != 0 {
                sys::wait(gate, false, word, None);
            } else if gate
                .compare_exchange_weak(word, word - 1, SeqCst, Relaxed)
                .is_ok()
            {
                break;
            }
        }
        result
    };
    own_threads::listed_as_idle(|| daemon::uncounted(counted_sleep))
}

/// Counts another thread as idle from now on.
///
/// # Safety
///
/// It must never again do anything but sleep, and hold no lock.
pub unsafe fn count_one_as_idle() {
    GATE.get().fetch_add(1, Release);
}

/// Spares the next thread that goes [`idle`] an allocation.
pub(super) fn make_room() {
    GATE.get();
    own_threads::make_room();
}

/// Keeps the library's idle threads asleep until dropped.
#[derive(Debug)]
pub struct ClosedGate(&'static AtomicU32);

impl ClosedGate {
    fn close() -> Self {
        let gate = GATE.get();
        loop {
            match gate.fetch_or(CLOSED, SeqCst) {
                word if word & CLOSED == 0 => return Self(gate),
                word => sys::wait(gate, false, word, None),
            }
        }
    }

    /// Closes the gate at a moment when every other thread of the process is idle. Otherwise it
    /// gives the fewest threads that it has seen awake, the caller included.
    ///
    /// It blocks while that number still falls, and for `patience` more: a thread that has
    /// finished stays visible for a while. For the library's own threads it waits far longer.
    ///
    /// # Errors
    ///
    /// The outer error says that the OS would not count the threads.
    pub fn when_alone(patience: Duration) -> io::Result<Result<Self, usize>> {
        let mut fewest = usize::MAX;
        let mut pause = Pause::default();
        loop {
            let gate = Self::close();
            // Read in this order, a thread that starts or falls asleep in between counts as awake.
            let idle = (gate.0.load(Acquire) & !CLOSED) as usize;
            let awake = sys::thread_count()?.saturating_sub(idle);
            if awake <= 1 {
                return Ok(Ok(gate));
            }
            drop(gate);
            if awake < fewest {
                (fewest, pause.since) = (awake, None);
            }
            if pause.within(patience) {
                continue;
            }
            // The counts miss a thread that is falling asleep or exiting, which a busy machine can
            // hold up. The ids do not, but they take a descriptor to read.
            let are_ours = awake - 1 <= daemon::others_busy() || own_threads::are_the_only_others();
            if !are_ours || !pause.within(OWN_PATIENCE) {
                return Ok(Err(fewest));
            }
        }
    }

    /// Closes the gate once the library's daemon threads are idle, whatever other threads do.
    pub fn ignoring_others() -> Self {
        let mut pause = Pause::default();
        loop {
            let gate = Self::close();
            if daemon::others_busy() == 0 {
                return gate;
            }
            drop(gate);
            if !pause.within(OWN_PATIENCE) {
                return Self::close();
            }
        }
    }
}

impl Drop for ClosedGate {
    fn drop(&mut self) {
        self.0.fetch_and(!CLOSED, Release);
        sys::wake(self.0, false, true);
    }
}

#[derive(Default)]
struct Pause {
    since: Option<Instant>,
}

impl Pause {
    /// Sleeps a little, longer as time goes by. False once `patience` is used up.
    fn within(&mut self, patience: Duration) -> bool {
        let waited = self.since.get_or_insert_with(Instant::now).elapsed();
        if waited < Duration::from_micros(100) {
            thread::yield_now();
        } else {
            thread::sleep((waited / 4).min(Duration::from_millis(2)));
        }
        waited < patience
    }
}
