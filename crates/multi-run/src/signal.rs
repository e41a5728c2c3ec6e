//! Turning SIGINT and SIGTERM into a cancellation.
//!
//! The handler writes one byte to a pipe, and a thread that waits for it cancels the context.
//! Nobody takes the byte out. So a forked child, which inherits the handler and the pipe, can tell
//! from the pipe whether its parent was signalled too.

use crate::first_signal::{Arrival, FirstSignal};
use crate::poll::timeout_until;
use multi_core::Context;
use multi_runtime::{Lock, PerProcess, Shutdown, idle, spawn_daemon};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{self, SIGINT, SIGTERM, SigHandler, SigSet};
use std::error::Error;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::time::{Duration, Instant};
use std::{fmt, process, ptr};

/// How long a signalled child waits to see its parent signalled too.
const PARENT_TIMEOUT: Duration = Duration::from_secs(1);

static SHUTDOWN: PerProcess<Lock<Option<Context>>> = PerProcess::new();
/// Null, or the leaked listener of this process or of its nearest ancestor that has one.
static LISTENER: AtomicPtr<Listener> = AtomicPtr::new(ptr::null_mut());
/// Whether each signal has the handler. A fork copies these along with the handlers.
static INSTALLED: [(signal::Signal, AtomicBool); 2] = [
    (SIGINT, AtomicBool::new(false)),
    (SIGTERM, AtomicBool::new(false)),
];

/// The cause of the context of [`shutdown_signal`]. Find it with
/// [`Cause::downcast_ref`](crate::Cause::downcast_ref).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Signal {
    /// SIGINT, which a terminal sends for Ctrl-C.
    Interrupt,
    /// SIGTERM.
    Terminate,
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Interrupt => "received SIGINT",
            Self::Terminate => "received SIGTERM",
        })
    }
}

impl Error for Signal {}

/// A context that the first SIGINT or SIGTERM cancels, with the [`Signal`] as its cause. A second
/// signal of either kind ends the process, as it would without a handler.
///
/// The handlers stay for the life of the process, and those that were there before are still
/// called. Each call returns a context of its own, which has already ended if the signal has come.
///
/// One Ctrl-C counts once, even under a wrapper such as npm that forwards it too. A SIGINT is taken
/// for such a copy if another process of this process group sends it within a second of the
/// terminal's.
///
/// # Limits
///
/// - `timeout` signals its child and then its whole group, which can count as two signals and end
///   the process before its clean-up. Use `timeout --foreground`.
/// - The signal mask is left alone. If the program was started with a signal blocked, that signal
///   cancels nothing until a thread unblocks it with `pthread_sigmask`.
///
/// # Forked children
///
/// The process can still fork, and a child's signals never count as its parent's. A child that
/// gets one of the two waits up to a second to see whether its parent has had one too:
///
/// - If so, as after Ctrl-C, it carries on and leaves the shutdown to the parent. So process tasks
///   under `.parent(&shutdown)` are cancelled, not killed. A second signal ends the child.
/// - If not, the signal ends it.
///
/// A child's copy of the context never ends. A child that calls this function gets one that
/// follows its own signals, in place of the rules above.
///
/// # Errors
///
/// The OS refused a pipe or a thread. The signals are then handled as before, and a later call
/// tries again.
///
/// ```no_run
/// let shutdown = multi_run::shutdown_signal()?;
/// shutdown.wait();
/// println!("{}", shutdown.cause().unwrap()); // received SIGTERM
/// # std::io::Result::Ok(())
/// ```
pub fn shutdown_signal() -> io::Result<Context> {
    let mut slot = SHUTDOWN.get().lock();
    let shutdown = match &mut *slot {
        Some(shutdown) => shutdown,
        empty => empty.insert(listen()?),
    };
    for (signal, installed) in &INSTALLED {
        if !installed.load(SeqCst) {
            let action = |info: &_| handle(*signal, info);
            // SAFETY: `handle` touches only atomics, makes only async-signal-safe calls, and
            // cannot panic.
            unsafe { signal_hook_registry::register_sigaction(*signal as i32, action) }?;
            installed.store(true, SeqCst);
        }
    }
    Ok(shutdown.child())
}

struct Listener {
    owner: u32,
    first: FirstSignal,
    /// Whether the owner's first signal was SIGINT.
    interrupted: AtomicBool,
    reader: PipeReader,
    writer: PipeWriter,
}

/// Makes this process's listener, and returns the context that it cancels.
fn listen() -> io::Result<Context> {
    let (reader, writer) = io::pipe().map_err(|error| refused("a pipe", "open files", &error))?;
    let listener = Arc::new(Listener {
        owner: process::id(),
        first: FirstSignal::new(),
        interrupted: AtomicBool::new(false),
        reader,
        writer,
    });
    let shutdown = Context::new();
    spawn_daemon("multi-signal", {
        let (listener, shutdown) = (Arc::clone(&listener), shutdown.clone());
        move || listener.watch(&shutdown)
    })
    .map_err(|error| refused("a thread", "threads or memory", &error))?;
    Shutdown::Handled.set();
    LISTENER.store(Arc::into_raw(listener).cast_mut(), SeqCst);
    Ok(shutdown)
}

fn refused(what: &str, limit: &str, error: &io::Error) -> io::Error {
    let message =
        format!("the OS refused {what} to wait for signals: {error}; raise the limit on {limit}");
    io::Error::new(error.kind(), message)
}

impl Listener {
    fn watch(&self, shutdown: &Context) {
        // SAFETY: this thread holds no lock, and the closure only blocks in `poll`.
        let woken = unsafe { idle(|| self.wait_for_byte(None)) };
        match self.interrupted.load(SeqCst) {
            true if woken => shutdown.cancel_with(Signal::Interrupt),
            false if woken => shutdown.cancel_with(Signal::Terminate),
            // Shutting down is better than a process that no longer can.
            _ => shutdown.cancel_with(anyhow::anyhow!(
                "cannot wait for signals; do not close the descriptors of `shutdown_signal`"
            )),
        }
    }

    /// Whether the owner has had a signal, or has one by `deadline`. Async-signal-safe.
    fn wait_for_byte(&self, deadline: Option<Instant>) -> bool {
        let mut pipe = [PollFd::new(self.reader.as_fd(), PollFlags::POLLIN)];
        loop {
            match poll(&mut pipe, timeout_until(deadline)) {
                Err(Errno::EINTR) => {}
                Ok(1..) => {
                    return pipe[0]
                        .revents()
                        .is_some_and(|it| it.contains(PollFlags::POLLIN));
                }
                Ok(_) | Err(_) => return false,
            }
        }
    }
}

fn handle(signal: signal::Signal, info: &libc::siginfo_t) {
    // SAFETY: the pointer is null, or comes from an `Arc` that is never released.
    let Some(listener) = (unsafe { LISTENER.load(SeqCst).as_ref() }) else {
        return;
    };
    match listener.first.count(info) {
        Arrival::First if listener.owner == process::id() => {
            listener.interrupted.store(signal == SIGINT, SeqCst);
            Shutdown::Begun.set();
            // The pipe is empty, so this cannot block.
            let _ = nix::unistd::write(&listener.writer, b"!");
        }
        Arrival::First if listener.wait_for_byte(Some(Instant::now() + PARENT_TIMEOUT)) => {}
        Arrival::Copy => {}
        Arrival::First | Arrival::Second => die_of(signal),
    }
}

fn die_of(signal: signal::Signal) -> ! {
    // SAFETY: the default action runs no code of ours.
    let _ = unsafe { signal::signal(signal, SigHandler::SigDfl) };
    let _ = SigSet::from(signal).thread_unblock();
    let _ = signal::raise(signal);
    // The kernel spares the first process of a container the default action.
    // SAFETY: takes no pointers, and runs no exit handlers.
    unsafe { libc::_exit(128 + signal as i32) }
}
