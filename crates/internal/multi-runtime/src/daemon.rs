//! Threads that work for the library itself: the timer, supervisors, offloaded work.

use super::per_process::{PerProcess, generation};
use crate::contain;
use std::cell::Cell;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

/// Daemon threads that are not at rest.
static ON_DUTY: PerProcess<AtomicUsize> = PerProcess::new();

thread_local! {
    /// The generation in which this thread became a daemon thread.
    static SERVES: Cell<Option<u32>> = const { Cell::new(None) };
}

fn is_daemon() -> bool {
    SERVES.get() == Some(generation())
}

/// Starts a detached thread that takes no signals, and that a fork waits for. Whenever `body`
/// sleeps it must do so through [`idle`](super::gate::idle).
///
/// # Errors
///
/// The OS refused the thread.
pub fn spawn_daemon(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let on_duty = ON_DUTY.get();
    let builder = std::thread::Builder::new().name(name.to_owned());
    let serve = move || {
        SERVES.set(Some(generation()));
        contain(body);
        on_duty.fetch_sub(1, SeqCst);
    };
    on_duty.fetch_add(1, SeqCst);
    crate::sys::with_signals_blocked(|| builder.spawn(serve).map(drop)).inspect_err(|_| {
        on_duty.fetch_sub(1, SeqCst);
    })
}

pub(super) fn off_duty<R>(sleep: impl FnOnce() -> R) -> R {
    if !is_daemon() {
        return sleep();
    }
    let on_duty = ON_DUTY.get();
    on_duty.fetch_sub(1, SeqCst);
    let result = sleep();
    on_duty.fetch_add(1, SeqCst);
    result
}

pub(super) fn others_on_duty() -> usize {
    ON_DUTY.get().load(SeqCst) - usize::from(is_daemon())
}
