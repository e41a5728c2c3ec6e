//! The one thread that calls the logger where no caller is blocked. It starts at the first need.

use multi_os::clock::{self, MILLISECOND};
use multi_runtime::{LocalEvent, Lock, PerProcess, contain, idle, spawn_daemon};
use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

/// A logger that has taken this long over one entry is stuck, and nobody waits for it.
const STUCK_AFTER: u64 = 1000 * MILLISECOND;

static SHARED: PerProcess<Shared> = PerProcess::new();

thread_local! {
    static IS_IN_LOGGER: Cell<bool> = const { Cell::new(false) };
}

type Work = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Shared {
    /// What it is to do, and whether it has been started.
    work: Lock<(VecDeque<Work>, bool)>,
    /// How much work it has been given, and has done.
    given: AtomicU64,
    done: AtomicU64,
    /// Notified for each of the two.
    has_work: LocalEvent,
    has_done: LocalEvent,
    /// When it began with the present entry, or zero.
    busy_since: AtomicU64,
}

/// Has the thread call `work`. It never blocks.
///
/// # Errors
///
/// The OS has refused the thread.
pub(super) fn run(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let shared = SHARED.get();
    let mut guard = shared.work.lock();
    let (queue, is_started) = &mut *guard;
    if !*is_started {
        spawn_daemon("multi-log", || serve(shared))?;
        *is_started = true;
    }
    queue.push_back(Box::new(work));
    shared.given.fetch_add(1, Release);
    drop(guard);
    shared.has_work.notify();
    Ok(())
}

fn serve(shared: &Shared) {
    loop {
        let work = shared.work.lock().0.pop_front();
        let Some(work) = work else {
            let has_work = || shared.given.load(Acquire) > shared.done.load(Relaxed);
            // SAFETY: no lock is held, and this only reads atomics and sleeps.
            unsafe { idle(|| shared.has_work.sleep_until(None, has_work)) };
            continue;
        };
        as_logger(true, work);
        shared.busy_since.store(0, Relaxed);
        shared.done.fetch_add(1, Release);
        shared.has_done.notify();
    }
}

/// Calls `work`, which calls the logger or the subscriber. A panic is printed, and goes no further.
pub(super) fn as_logger(is_on_thread: bool, work: impl FnOnce()) {
    if is_on_thread {
        SHARED.get().busy_since.store(clock::recently(), Relaxed);
    }
    let before = IS_IN_LOGGER.replace(true);
    contain(work);
    IS_IN_LOGGER.set(before);
}

#[inline]
pub(super) fn is_in_logger() -> bool {
    IS_IN_LOGGER.get()
}

pub(super) fn is_stuck() -> bool {
    let since = SHARED.get().busy_since.load(Relaxed);
    since != 0 && clock::recently() > since + STUCK_AFTER
}

/// Blocks until the logger has had what the thread has been given so far, unless it is stuck.
pub fn flush() {
    let shared = SHARED.get();
    let given = shared.given.load(Acquire);
    let is_done = || shared.done.load(Acquire) >= given;
    while !is_done() && !is_stuck() && !is_in_logger() {
        let deadline = Instant::now() + Duration::from_millis(50);
        shared.has_done.wait_until(Some(deadline), is_done);
    }
}
