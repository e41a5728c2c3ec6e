//! Threads that work for the library itself: the timer, supervisors, offloaded work.

use super::per_process::{PerProcess, generation};
use crate::sys;
use crate::unwind::contain;
use std::cell::Cell;
use std::ffi::CStr;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

/// The stack of a bare thread, which is std's default.
const STACK: usize = 2 << 20;

/// Daemon threads that are not idle.
static BUSY: PerProcess<AtomicUsize> = PerProcess::new();

thread_local! {
    /// The generation in which this thread became a daemon thread.
    static DAEMON_IN: Cell<Option<u32>> = const { Cell::new(None) };
}

/// Whether this is one of the library's own threads, which others may be waiting for.
pub fn is_daemon() -> bool {
    DAEMON_IN.get() == Some(generation())
}

/// Starts a detached thread that takes no signals, and that a fork waits for. Whenever `body`
/// sleeps it must do so through [`idle`](crate::idle).
///
/// # Errors
///
/// The OS refused the thread.
pub fn spawn_daemon(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    start(daemon_body(body), |run| spawn_with_std(name, run))
}

fn spawn_with_std(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let builder = std::thread::Builder::new().name(name.to_owned());
    builder.spawn(run).map(drop)
}

/// As [`spawn_daemon`], for a thread whose start someone waits for. It is unknown to std, which
/// saves its signal stack, and until `body` allocates it has no heap of its own either.
///
/// # Errors
///
/// The OS refused the thread.
pub fn spawn_bare_daemon(
    name: &'static CStr,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    crate::gate::make_room();
    start(daemon_body(body), |run| {
        // std knows how much stack the user asks for, and how much the program's thread-locals take.
        let with_std = |run| spawn_with_std(&name.to_string_lossy(), run);
        if std::env::var_os("RUST_MIN_STACK").is_some() {
            return with_std(run);
        }
        // SAFETY: the attributes are initialized.
        let set_stack = |attributes| unsafe { libc::pthread_attr_setstacksize(attributes, STACK) };
        // SAFETY: `body` is `Send`, and borrows nothing.
        unsafe { sys::spawn_pthread(Some(name), set_stack, run) }.or_else(|(_, run)| with_std(run))
    })
}

fn daemon_body(body: impl FnOnce()) -> impl FnOnce() {
    move || {
        DAEMON_IN.set(Some(generation()));
        contain(body);
        crate::own_threads::list_as_exiting();
        BUSY.get().fetch_sub(1, SeqCst);
    }
}

/// Runs `work` with the calling thread, which is none, counted as a daemon thread. It must not unwind.
pub fn as_daemon<R>(work: impl FnOnce() -> R) -> R {
    crate::gate::make_room();
    BUSY.get().fetch_add(1, SeqCst);
    DAEMON_IN.set(Some(generation()));
    let result = work();
    DAEMON_IN.set(None);
    BUSY.get().fetch_sub(1, SeqCst);
    result
}

fn start<F>(run: F, spawn: impl FnOnce(F) -> io::Result<()>) -> io::Result<()> {
    let busy = BUSY.get();
    busy.fetch_add(1, SeqCst);
    sys::with_signals_blocked(|| spawn(run)).inspect_err(|_| {
        busy.fetch_sub(1, SeqCst);
    })
}

/// Runs `sleep` with the calling thread not counted as a busy daemon.
pub(super) fn uncounted<R>(sleep: impl FnOnce() -> R) -> R {
    if !is_daemon() {
        return sleep();
    }
    let busy = BUSY.get();
    busy.fetch_sub(1, SeqCst);
    let result = sleep();
    busy.fetch_add(1, SeqCst);
    result
}

pub(super) fn others_busy() -> usize {
    BUSY.get().load(SeqCst) - usize::from(is_daemon())
}
