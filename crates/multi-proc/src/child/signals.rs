//! What signals mean to a pool's worker, which has none of its parent's handlers.

use crate::link::Board;
use crate::sys::Socket;
use multi_runtime::Shutdown;
use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// A worker that gets SIGTERM asks its parent this often, for a second.
const QUESTIONS: u32 = 200;

static PARENT: OnceLock<(Arc<Board>, Arc<Socket>)> = OnceLock::new();

/// Whether this is a pool's worker, or a fork of one.
pub(crate) fn follows_parent() -> bool {
    PARENT.get().is_some()
}

/// Whether `signal` has its default action in this process.
pub(crate) fn has_default_action(signal: Signal) -> bool {
    action(signal) == libc::SIG_DFL
}

/// `nix` can read an action only by replacing it.
fn action(signal: Signal) -> libc::sighandler_t {
    // SAFETY: all zeros is a valid `sigaction`, and with no new one the call only writes the old.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as i32, std::ptr::null(), &mut action);
        action.sa_sigaction
    }
}

fn set(signal: Signal, handler: SigHandler) {
    // SAFETY: the handlers of this module make only async-signal-safe calls.
    let _ = unsafe {
        sigaction(
            signal,
            &SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty()),
        )
    };
}

/// `dies_of_sigpipe` says that the parent does.
pub(crate) fn follow_parent(board: Arc<Board>, socket: Arc<Socket>, dies_of_sigpipe: bool) {
    // What Ctrl-C means is for the parent to say, and a worker dies with it. Unlike ignoring the
    // signal, a handler does not pass on to the programs that a task starts.
    extern "C" fn leave_to_parent(_: i32) {}
    set(Signal::SIGINT, SigHandler::Handler(leave_to_parent));
    set(
        Signal::SIGPIPE,
        if dies_of_sigpipe {
            SigHandler::SigDfl
        } else {
            SigHandler::SigIgn
        },
    );
    if PARENT.set((board, socket)).is_ok() && action(Signal::SIGTERM) != libc::SIG_IGN {
        set(Signal::SIGTERM, SigHandler::Handler(terminate));
    }
}

/// A service manager signals every process of a service, in any order. If the parent shuts down in
/// good order, its calls must go on.
extern "C" fn terminate(_: i32) {
    let errno = Errno::last_raw();
    if !PARENT
        .get()
        .is_some_and(|(board, socket)| is_shutting_down(board, socket))
    {
        set(Signal::SIGTERM, SigHandler::SigDfl);
        // It is delivered as this handler returns.
        let _ = raise(Signal::SIGTERM);
    }
    Errno::set_raw(errno);
}

fn is_shutting_down(board: &Board, socket: &Socket) -> bool {
    board.set_shutdown(None);
    for _ in 0..QUESTIONS {
        socket.wake();
        std::thread::sleep(Duration::from_secs(1) / QUESTIONS);
        match board.shutdown() {
            Some(Shutdown::Begun) => return true,
            Some(Shutdown::NotHandled) => break,
            Some(Shutdown::Handled) | None => {}
        }
    }
    false
}
