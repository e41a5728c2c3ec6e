//! What signals mean to a worker.
//!
//! A terminal or a service manager signals every process of a program, and it is for the parent to
//! say what that means. So a worker outlives SIGINT and SIGHUP, and on SIGTERM it leaves once its
//! task has ended. It has handlers for that, since an ignored signal would stay so in the programs
//! that a task starts.

use multi_link::{Header, Orders};
use multi_os::signal::{FirstRequest, action, die_of, note_request};
use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicPtr};

const RULED: [Signal; 3] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM];
/// No system has a signal with a higher number.
const LAST: i32 = 64;

/// The worker's pid. A process that a task forks has the handler too.
static WORKER: AtomicI32 = AtomicI32::new(0);
static SIGTERM: FirstRequest = FirstRequest::new();
/// Null, or the header on which the worker waits for jobs.
static HEADER: AtomicPtr<Header> = AtomicPtr::new(ptr::null_mut());

/// Whether `signal` has its default action in this process.
pub fn has_default_action(signal: Signal) -> bool {
    action(signal as i32).sa_sigaction == libc::SIG_DFL
}

/// Gives each signal but the faults what it would have in a new program. Only a handler of SIGPIPE
/// leaves a trace: the program has meant to outlive that.
pub fn forget_handlers() {
    let has_handler =
        |&it: &i32| ![libc::SIG_DFL, libc::SIG_IGN].contains(&action(it).sa_sigaction);
    for signal in (1..=LAST)
        .filter(|it| !multi_crash::FAULTS.contains(it))
        .filter(has_handler)
    {
        let plain = if signal == libc::SIGPIPE {
            libc::SIG_IGN
        } else {
            libc::SIG_DFL
        };
        // SAFETY: neither action runs code. `nix` has no name for a real-time signal.
        unsafe { libc::signal(signal, plain) };
    }
}

/// Has SIGPIPE do what it does in the parent.
pub fn set_sigpipe(is_fatal: bool) {
    let handler = if is_fatal {
        SigHandler::SigDfl
    } else {
        SigHandler::SigIgn
    };
    // SAFETY: neither action runs code.
    let _ = unsafe { nix::sys::signal::signal(Signal::SIGPIPE, handler) };
}

/// Makes this process a worker to those signals that it neither ignores nor handles.
pub fn leave_to_parent() {
    WORKER.store(std::process::id().cast_signed(), SeqCst);
    HEADER.store(ptr::null_mut(), SeqCst);
    SIGTERM.clear();
    let ours = SigAction::new(
        SigHandler::SigAction(handle),
        SaFlags::SA_RESTART,
        SigSet::empty(),
    );
    for signal in RULED.into_iter().filter(|&it| has_default_action(it)) {
        // SAFETY: the handler makes only async-signal-safe calls.
        let _ = unsafe { sigaction(signal, &ours) };
    }
}

/// Gives the thread that runs tasks the `mask` of the parent's thread, but for those signals.
pub fn set_mask(mut mask: SigSet) {
    RULED.into_iter().for_each(|signal| mask.remove(signal));
    let _ = mask.thread_set_mask();
}

/// Has a SIGTERM wake the worker if it waits for a job on `header`.
pub(crate) fn wake_through(header: &'static Header) {
    HEADER.store(ptr::from_ref(header).cast_mut(), SeqCst);
}

/// Whether the worker is to take no more jobs.
#[inline]
pub(crate) fn has_had_sigterm(orders: &Orders) -> bool {
    SIGTERM.has_come() || orders.has_had_sigterm.load(SeqCst) != 0
}

extern "C" fn handle(number: i32, info: *mut libc::siginfo_t, _: *mut c_void) {
    note_request();
    let (errno, pid) = (Errno::last_raw(), std::process::id().cast_signed());
    let Ok(signal) = Signal::try_from(number) else {
        return;
    };
    // A handler that was set later may call this one, and then decides what is fatal.
    let function: extern "C" fn(_, _, _) = handle;
    let is_in_charge = action(number).sa_sigaction == function as usize;
    // SAFETY: the pointer is null or the kernel's, which gives these signals a sender or a zero.
    let is_own = unsafe { info.as_ref().is_some_and(|it| it.si_pid() == pid) };
    let is_worker = WORKER.load(SeqCst) == pid;
    let is_repeated = is_worker && signal == Signal::SIGTERM && SIGTERM.is_repeated_now();
    if is_in_charge && (is_own || is_repeated || !is_worker) {
        die_of(signal);
    }
    // SAFETY: the pointer is null or static, and this is the process that has it mapped.
    if is_worker && let Some(header) = unsafe { HEADER.load(SeqCst).as_ref() } {
        (header.orders.has_had_sigterm).fetch_or(SIGTERM.has_come().into(), SeqCst);
        header.orders.new_job.notify();
    }
    Errno::set_raw(errno);
}
