//! Turning SIGINT and SIGTERM into a cancellation.
//!
//! The handler sets a latch, and a thread that waits for it cancels the context.
//!
//! It is set with `sigaction` itself. A registry such as signal-hook's remembers that it has set a
//! handler, and would not set it again in a worker, which has reset all that it inherited.

use multi_core::Context;
use multi_os::signal::{FirstRequest, action, die_of, note_request};
use multi_runtime::{Latch, Lock, PerProcess, spawn_daemon};
use nix::errno::Errno;
use nix::sys::signal::{self, SIGINT, SIGTERM, SaFlags, SigAction, SigHandler, SigSet, sigaction};
use std::error::Error;
use std::ffi::c_void;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr};
use std::{fmt, io, process, ptr};

const SIGNALS: [signal::Signal; 2] = [SIGINT, SIGTERM];

static SHUTDOWN: PerProcess<Lock<Option<Context>>> = PerProcess::new();
/// Null, or the leaked listener of this process or of its nearest ancestor that has one.
static LISTENER: AtomicPtr<Listener> = AtomicPtr::new(ptr::null_mut());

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
/// All signals in the first half second count as one, since `timeout` sends two, and npm forwards a
/// Ctrl-C that its child has had already. They count even if the program was started with them
/// blocked.
///
/// The handlers stay for the life of the process, and those that were there before are still
/// called. Each call returns a context of its own, which has already ended if the signal has come.
///
/// # Forked children
///
/// The process can still fork, and a child's signals never count as its parent's. A worker of
/// `multi-proc` outlives a signal for the whole group, so tasks under `.parent(&shutdown)` are
/// cancelled, not killed. Any other child takes the signals as if this had never been called.
///
/// A child's copy of the context never ends. A child that calls this function gets one that
/// follows its own signals.
///
/// # Errors
///
/// The OS refused a thread. The signals are then handled as before, and a later call tries again.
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
    Ok(shutdown.child())
}

struct Listener {
    owner: u32,
    /// For each of `SIGNALS`, what was done with it before.
    previous: [libc::sigaction; 2],
    first: FirstRequest,
    /// The first signal, or zero.
    signal: AtomicI32,
    has_signal: Latch,
    /// Set once the handlers are in place.
    is_set_up: Latch,
    shutdown: Context,
}

/// Makes this process's listener, and returns the context that it cancels.
fn listen() -> io::Result<Context> {
    let listener = Arc::new(Listener {
        owner: process::id(),
        previous: [0, 1].map(previous_action),
        first: FirstRequest::new(),
        signal: AtomicI32::new(0),
        has_signal: Latch::default(),
        is_set_up: Latch::default(),
        shutdown: Context::new(),
    });
    let watcher = Arc::clone(&listener);
    spawn_daemon("multi-signal", move || watcher.watch()).map_err(|error| {
        let advice = "raise the limit on threads or memory";
        let message = format!("the OS refused a thread to wait for signals: {error}; {advice}");
        io::Error::new(error.kind(), message)
    })?;
    // Another thread may have been in the handler at a fork.
    IS_DEFERRING.iter().for_each(|it| it.store(false, SeqCst));
    LISTENER.store(Arc::into_raw(Arc::clone(&listener)).cast_mut(), SeqCst);
    let ours = SigAction::new(
        SigHandler::SigAction(handle),
        SaFlags::SA_RESTART,
        SigSet::empty(),
    );
    for signal in SIGNALS {
        // SAFETY: `handle` touches only atomics, makes only async-signal-safe calls, and cannot
        // panic. It fails only for a signal that cannot be handled.
        let _ = unsafe { sigaction(signal, &ours) };
    }
    listener.is_set_up.set();
    listener.is_set_up.wake();
    Ok(listener.shutdown.clone())
}

fn listener() -> Option<&'static Listener> {
    // SAFETY: the pointer is null, or comes from an `Arc` that is never released.
    unsafe { LISTENER.load(SeqCst).as_ref() }
}

/// A forked child may have the handler already, which must not call itself.
fn previous_action(at: usize) -> libc::sigaction {
    let current = action(SIGNALS[at] as i32);
    let inherited = listener().filter(|_| current.sa_sigaction == handle as Handler as usize);
    inherited.map_or(current, |it| it.previous[at])
}

impl Listener {
    fn watch(&self) {
        // A signal may be pending, which must find the handler.
        self.is_set_up.wait_until(None);
        // Every other thread may block them.
        let _ = SigSet::from_iter(SIGNALS).thread_unblock();
        // SAFETY: this thread holds no lock.
        unsafe { self.has_signal.wait_idle() };
        self.shutdown.cancel_with(match self.signal.load(SeqCst) {
            libc::SIGINT => Signal::Interrupt,
            _ => Signal::Terminate,
        });
        // It stays, to take a second signal.
        // SAFETY: as above.
        unsafe { Latch::default().wait_idle() };
    }
}

type Handler = extern "C" fn(i32, *mut libc::siginfo_t, *mut c_void);

/// For each of `SIGNALS`, whether the previous handler is running. One that came after ours in the
/// parent comes before it in a child that listens too, and so each would call the other.
static IS_DEFERRING: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];

extern "C" fn handle(number: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
    note_request();
    let (errno, at) = (Errno::last_raw(), usize::from(number == libc::SIGTERM));
    let Some(listener) = listener().filter(|_| !IS_DEFERRING[at].swap(true, SeqCst)) else {
        return;
    };
    let previous = listener.previous[at];
    // SAFETY: the kernel would have made this very call.
    unsafe {
        match (previous.sa_sigaction, previous.sa_flags & libc::SA_SIGINFO) {
            (libc::SIG_DFL | libc::SIG_IGN, _) => {}
            (plain, 0) => std::mem::transmute::<usize, extern "C" fn(i32)>(plain)(number),
            (full, _) => std::mem::transmute::<usize, Handler>(full)(number, info, context),
        }
    }
    IS_DEFERRING[at].store(false, SeqCst);
    if listener.owner != process::id() {
        let is_alone = action(number).sa_sigaction == handle as Handler as usize;
        if is_alone && previous.sa_sigaction == libc::SIG_DFL {
            die_of(SIGNALS[at]);
        }
    } else if listener.first.is_repeated_now() {
        die_of(SIGNALS[at]);
    } else {
        let _ = listener.signal.compare_exchange(0, number, SeqCst, SeqCst);
        listener.has_signal.set();
        listener.has_signal.wake();
    }
    Errno::set_raw(errno);
}
