//! Ending the threads that wait for tasks when the process exits, so that what the tasks have left
//! in thread-locals is dropped, as it would be had each had a thread of its own.

use crate::{Lock, PerProcess, at_thread_end, own_threads, sys};
use slab::Slab;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

/// How long the destructors may hold up the exit.
const PATIENCE: Duration = Duration::from_secs(1);

static THREADS: PerProcess<Threads> = PerProcess::new();

#[derive(Default)]
struct Threads {
    /// Each with the OS's id.
    living: Lock<Slab<(u64, Arc<PoolThread>)>>,
    is_exiting: AtomicBool,
}

/// A thread of a [`ThreadPool`](crate::ThreadPool).
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct PoolThread {
    /// What it sleeps on. It is 1 once it has been chosen for a job.
    pub(crate) woken: crate::atomic::AtomicU32,
    is_busy: AtomicBool,
}

impl PoolThread {
    /// Says whether it is in code that may take any time, so that an exit does not wait for it. A
    /// job starts as busy.
    #[inline]
    pub fn set_busy(&self, is_busy: bool) {
        self.is_busy.store(is_busy, Relaxed);
    }

    /// Has an exit wait for the calling thread, which this stands for.
    pub(crate) fn enrol(self: &Arc<Self>) {
        /// A fork inherits both this and the handler.
        static HAS_HANDLER: AtomicBool = AtomicBool::new(false);
        extern "C" fn handler() {
            end_parked_threads();
        }
        if !HAS_HANDLER.swap(true, Relaxed) {
            // SAFETY: the handler is a plain function.
            unsafe { libc::atexit(handler) };
        }
        let living = &THREADS.get().living;
        let key = living.lock().insert((sys::thread_id(), Arc::clone(self)));
        let leave = move || {
            own_threads::list_as_exiting();
            living.lock().remove(key);
        };
        if !at_thread_end(leave) {
            leave();
        }
    }
}

pub(crate) fn ids_without_a_task() -> Vec<u64> {
    Vec::from_iter(without_a_task(&THREADS.get().living.lock()).map(|it| it.0))
}

fn without_a_task(
    living: &Slab<(u64, Arc<PoolThread>)>,
) -> impl Iterator<Item = &(u64, Arc<PoolThread>)> {
    let threads = living.iter().map(|(_, it)| it);
    threads.filter(|(_, it)| !it.is_busy.load(Relaxed))
}

pub(crate) fn is_exiting() -> bool {
    THREADS.get().is_exiting.load(SeqCst)
}

/// Blocks until the threads that run no task have ended, or for a second. Call it before `_exit`;
/// `exit` calls it by itself.
pub fn end_parked_threads() {
    let (threads, began) = (THREADS.get(), Instant::now());
    if threads.is_exiting.swap(true, SeqCst) {
        return;
    }
    while began.elapsed() < PATIENCE {
        let living = threads.living.lock();
        let idle = without_a_task(&living);
        // Again each time, since one may have been just falling asleep.
        let woken = idle.map(|(_, it)| crate::wake_from(&it.woken, false, false));
        if woken.count() == 0 {
            return;
        }
        drop(living);
        std::thread::sleep((began.elapsed() / 4).min(Duration::from_millis(5)));
    }
}
