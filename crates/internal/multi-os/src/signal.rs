//! What the handlers of workers and of `shutdown_signal` share. It is async-signal-safe.

use crate::clock::now;
use nix::sys::signal::{SigHandler, SigSet, Signal, raise, signal};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub use multi_runtime::with_signals_blocked;

/// One request to stop often comes as several signals: `timeout` signals its child and then its
/// group, and npm forwards the Ctrl-C that its child has had too.
const COPIES: Duration = Duration::from_millis(500);

/// When a handler last took a request to stop, or zero.
static LAST_REQUEST: AtomicU64 = AtomicU64::new(0);

/// When the first of a process's requests to stop came.
#[derive(Debug, Default)]
pub struct FirstRequest(AtomicU64);

impl FirstRequest {
    /// None has come.
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Forgets it, as a forked child must.
    pub fn clear(&self) {
        self.0.store(0, SeqCst);
    }

    /// Whether one has come.
    #[inline]
    pub fn has_come(&self) -> bool {
        self.0.load(SeqCst) != 0
    }

    /// Counts a signal, and says whether it is a second request, and no copy of the first.
    pub fn is_repeated_now(&self) -> bool {
        let now = now();
        let first = self.0.compare_exchange(0, now, SeqCst, SeqCst);
        first.is_err_and(|first| Duration::from_nanos(now.saturating_sub(first)) > COPIES)
    }
}

/// Notes that this process has a signal that asks it to stop. A handler calls it first.
pub fn note_request() {
    LAST_REQUEST.store(now(), SeqCst);
}

/// How long ago [`note_request`] was last called.
pub fn since_request() -> Option<Duration> {
    // A signal may still wait for the thread that the OS has chosen. Unblocking brings it here.
    with_signals_blocked(|| ());
    let last = Some(LAST_REQUEST.load(SeqCst)).filter(|&it| it != 0)?;
    Some(Duration::from_nanos(now().saturating_sub(last)))
}

/// What the OS does with `signal`. `nix` can read that only by replacing it.
pub fn action(signal: i32) -> libc::sigaction {
    // SAFETY: all zeros is a valid `sigaction`, and with no new one the call only writes the old.
    unsafe {
        let mut action = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action);
        action
    }
}

/// Ends the process as `fatal` does where it has no handler.
pub fn die_of(fatal: Signal) -> ! {
    // SAFETY: the default action runs no code.
    let _ = unsafe { signal(fatal, SigHandler::SigDfl) };
    let _ = SigSet::from(fatal).thread_unblock();
    let _ = raise(fatal);
    // The kernel spares the first process of a container the default action.
    // SAFETY: the call takes no pointer.
    unsafe { libc::_exit(128 + fatal as i32) }
}
