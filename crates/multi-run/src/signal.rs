//! Turning SIGINT and SIGTERM into a cancellation.
//!
//! The handler writes one byte to a pipe, and a thread that waits for it cancels the context.
//! Nobody takes the byte out. So a forked child, which inherits the handler and the pipe, can tell
//! from the pipe whether its parent was signalled too.

use libc::{SIGINT, SIGTERM, c_int};
use multi_core::Context;
use multi_runtime::{Lock, PerProcess, idle, spawn_daemon};
use signal_hook::low_level;
use std::error::Error;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU32};
use std::{fmt, process, ptr};

/// How long a signalled child waits to see its parent signalled too.
const PATIENCE_MS: c_int = 1000;
const FOR_EVER: c_int = -1;

static SHUTDOWN: PerProcess<Lock<Option<Context>>> = PerProcess::new();
/// Null, or the leaked listener of this process or of its nearest ancestor that has one.
static LISTENER: AtomicPtr<Listener> = AtomicPtr::new(ptr::null_mut());
/// Whether each signal has the handler. A fork copies these along with the handlers.
static HOOKED: [(c_int, AtomicBool); 2] = [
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
    for (signal, hooked) in &HOOKED {
        if !hooked.load(SeqCst) {
            // SAFETY: `handle` touches only atomics, makes only async-signal-safe calls, and
            // cannot panic.
            unsafe { low_level::register(*signal, || handle(*signal)) }?;
            hooked.store(true, SeqCst);
        }
    }
    Ok(shutdown.child())
}

struct Listener {
    owner: u32,
    /// The latest process to have had a signal. Each process has its own copy of this memory.
    signalled: AtomicU32,
    signal: AtomicI32,
    reader: PipeReader,
    writer: PipeWriter,
}

/// Makes this process's listener, and returns the context that it cancels.
fn listen() -> io::Result<Context> {
    let (reader, writer) = io::pipe().map_err(|error| refused("a pipe", "open files", &error))?;
    let listener = Arc::new(Listener {
        owner: process::id(),
        signalled: AtomicU32::new(0),
        signal: AtomicI32::new(0),
        reader,
        writer,
    });
    let shutdown = Context::new();
    spawn_daemon("multi-signal", {
        let (listener, shutdown) = (Arc::clone(&listener), shutdown.clone());
        move || listener.watch(&shutdown)
    })
    .map_err(|error| refused("a thread", "threads or memory", &error))?;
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
        let woken = unsafe { idle(|| self.wait_for_byte(FOR_EVER)) };
        match self.signal.load(SeqCst) {
            SIGINT if woken => shutdown.cancel_with(Signal::Interrupt),
            SIGTERM if woken => shutdown.cancel_with(Signal::Terminate),
            // Shutting down is better than a process that no longer can.
            _ => shutdown.cancel_with(anyhow::anyhow!(
                "cannot wait for signals; do not close the descriptors of `shutdown_signal`"
            )),
        }
    }

    /// Whether the owner has had a signal, or has one within `timeout_ms`. Async-signal-safe.
    fn wait_for_byte(&self, timeout_ms: c_int) -> bool {
        let mut pipe = libc::pollfd {
            fd: self.reader.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        // A child's periodic timer must not make its wait endless, so short waits are counted.
        const STEP_MS: c_int = 10;
        let (step, mut left) = (timeout_ms.min(STEP_MS), timeout_ms);
        loop {
            // SAFETY: `pipe` is one valid `pollfd`, and outlives the call.
            let ready = unsafe { libc::poll(&mut pipe, 1, step) };
            if ready > 0 {
                return pipe.revents & libc::POLLIN != 0;
            }
            if timeout_ms != FOR_EVER {
                left -= step;
            }
            let failed =
                ready < 0 && io::Error::last_os_error().kind() != io::ErrorKind::Interrupted;
            if failed || left == 0 {
                return false;
            }
        }
    }
}

fn handle(signal: c_int) {
    // SAFETY: the pointer is null, or comes from an `Arc` that is never released.
    let Some(listener) = (unsafe { LISTENER.load(SeqCst).as_ref() }) else {
        return;
    };
    let pid = process::id();
    if listener.signalled.swap(pid, SeqCst) == pid {
        die_of(signal);
    } else if listener.owner == pid {
        listener.signal.store(signal, SeqCst);
        // SAFETY: the buffer holds the one byte. The pipe is empty, so this cannot block.
        unsafe { libc::write(listener.writer.as_raw_fd(), b"!".as_ptr().cast(), 1) };
    } else if !listener.wait_for_byte(PATIENCE_MS) {
        die_of(signal);
    }
}

fn die_of(signal: c_int) {
    // The kernel spares the first process of a container the default action.
    if process::id() != 1 {
        let _ = low_level::emulate_default_handler(signal);
    }
    low_level::exit(128 + signal);
}
