//! The handler of fatal signals, which only workers have.
//!
//! It writes the record, and then lets the signal do what it would have done. All that it calls is
//! async-signal-safe but the unwinder, which may fault or hang. Either ends the process, and the
//! parent still reports the first signal: see [`Record::take`].

use super::record::Record;
use super::trace::Encoder;
use super::unwind::{self, Interrupted};
use super::{entry, stack};
use libc::{SIG_DFL, SIG_IGN, SIGABRT, SIGALRM, SIGBUS, SIGSEGV, c_void, siginfo_t};
use nix::errno::Errno;
use nix::sys::signal::{SigSet, Signal};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicUsize};
use std::time::Duration;
use std::{mem, ptr, thread};

/// Asks a stuck worker for its backtrace. Few programs use it, and it kills without a core dump.
pub const ASK: Signal = Signal::SIGVTALRM;

#[rustfmt::skip]
pub(crate) const SIGNALS: [i32; 9] = [
    SIGSEGV, SIGBUS, SIGABRT, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS,
    libc::SIGXCPU, ASK as i32,
];

/// The handled signals that a process causes itself.
pub const FAULTS: &[i32] = SIGNALS.split_at(7).0;

/// How long the unwinder may take.
pub const PATIENCE: Duration = Duration::from_millis(100);

/// In one piece, since each page that a forked child writes to costs it a fault.
struct State {
    record: AtomicPtr<Record>,
    /// The process that the record is for. One that a task forks has the handler too.
    owner: AtomicI32,
    /// The thread that runs tasks.
    thread: AtomicUsize,
    /// Whether std does not know where its stack ends.
    is_foreign: AtomicBool,
    /// Held by the thread that writes the record.
    is_busy: AtomicBool,
    /// The thread that has written it, or zero.
    writer: AtomicUsize,
    /// Once a handler that was there before has run and the process lives, it is not std's.
    has_deferred: AtomicBool,
    /// For each of `SIGNALS`, the handler that was there before, and its flags.
    previous: [(AtomicUsize, AtomicI32); SIGNALS.len()],
}

static STATE: State = State {
    record: AtomicPtr::new(ptr::null_mut()),
    owner: AtomicI32::new(0),
    thread: AtomicUsize::new(0),
    is_foreign: AtomicBool::new(false),
    is_busy: AtomicBool::new(false),
    writer: AtomicUsize::new(0),
    has_deferred: AtomicBool::new(false),
    previous: [const { (AtomicUsize::new(SIG_DFL), AtomicI32::new(0)) }; SIGNALS.len()],
};

type Handler = extern "C" fn(i32, *mut siginfo_t, *mut c_void);

/// What the kernel does with a signal. `nix` cannot give back a handler that it did not set.
#[derive(Clone, Copy)]
struct Action(libc::sigaction);

impl Action {
    /// `handler` is `SIG_DFL`, `SIG_IGN` or a function of this file that suits `flags`.
    fn new(handler: usize, flags: i32) -> Self {
        // SAFETY: all zeros is a valid `sigaction`, with an empty mask.
        let mut action: libc::sigaction = unsafe { mem::zeroed() };
        (action.sa_sigaction, action.sa_flags) = (handler, flags);
        Self(action)
    }

    fn ours() -> Self {
        let flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        Self::new(entry::enter as Handler as usize, flags)
    }

    fn handler_of(signal: i32) -> usize {
        multi_os::signal::action(signal).sa_sigaction
    }

    /// Sets it, and returns the action that was there.
    fn set(&self, signal: i32) -> Self {
        let mut old = Self::new(SIG_DFL, 0);
        // SAFETY: the handler is one of ours, or one that the kernel has given us.
        unsafe { libc::sigaction(signal, &self.0, &mut old.0) };
        old
    }
}

/// Has this process write to `record` as it dies. The calling thread is the one that runs tasks.
pub fn install(record: &'static Record) {
    let is_inherited = !STATE.record.load(Relaxed).is_null();
    STATE
        .record
        .store(ptr::from_ref(record).cast_mut(), Relaxed);
    STATE.owner.store(std::process::id().cast_signed(), Relaxed);
    STATE.thread.store(this_thread(), Relaxed);
    STATE.is_busy.store(false, Relaxed);
    // SAFETY: a process has one thread that runs tasks.
    unsafe { stack::use_for_signals() };
    let ours = Action::ours();
    for (signal, (handler, flags)) in SIGNALS.into_iter().zip(&STATE.previous) {
        let mut old = ours.set(signal);
        match old.0.sa_sigaction {
            SIG_DFL => handler.store(SIG_DFL, Relaxed),
            // One that came after ours may defer to it, so ours cannot defer to that one.
            function if is_inherited || function == SIG_IGN || signal == ASK as i32 => {
                old.set(signal);
            }
            function => {
                flags.store(old.0.sa_flags, Relaxed);
                handler.store(function, Release);
                // It is to run with the mask and on the stack that it asked for.
                old.0.sa_sigaction = ours.0.sa_sigaction;
                old.0.sa_flags |= libc::SA_SIGINFO;
                old.set(signal);
            }
        }
    }
}

/// Has an overflow of the calling thread's stack, which std does not know, end as std would end it.
pub fn name_overflows(record: &'static Record) {
    if STATE.thread.load(Relaxed) != this_thread() {
        install(record);
    }
    STATE.is_foreign.store(true, Relaxed);
}

/// Empties the record if the process has outlived the signal that it tells of.
#[inline]
pub fn forget_survived() {
    if STATE.writer.load(Relaxed) != 0
        && let Some(record) = own_record()
        && !STATE.is_busy.swap(true, Acquire)
    {
        record.clear();
        STATE.writer.store(0, Relaxed);
        STATE.is_busy.store(false, Release);
    }
}

fn this_thread() -> usize {
    // SAFETY: the call takes no argument.
    unsafe { libc::pthread_self() as usize }
}

fn own_record() -> Option<&'static Record> {
    let is_owner = STATE.owner.load(Relaxed).cast_unsigned() == std::process::id();
    // SAFETY: `install` has stored a `&'static Record` for this process.
    is_owner.then(|| unsafe { &*STATE.record.load(Relaxed) })
}

fn previous(signal: i32) -> (usize, i32) {
    let at = SIGNALS.iter().position(|&it| it == signal);
    let slot = at.map(|at| &STATE.previous[at]);
    slot.map_or((SIG_DFL, 0), |it| (it.0.load(Acquire), it.1.load(Relaxed)))
}

pub(crate) extern "C" fn handle(signal: i32, info: *mut siginfo_t, context: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: these are what the kernel gave to this handler, or to one that defers to it.
    let interrupted = unsafe { Interrupted::new(signal, info, context) };
    let (function, flags) = previous(signal);
    let defer = || {
        STATE.has_deferred.store(true, Relaxed);
        Errno::set_raw(errno);
        // SAFETY: the kernel would have made this very call.
        unsafe {
            match flags & libc::SA_SIGINFO {
                0 => mem::transmute::<usize, extern "C" fn(i32)>(function)(signal),
                _ => mem::transmute::<usize, Handler>(function)(signal, info, context),
            }
        }
    };
    let is_overflow = interrupted.is_stack_overflow();
    let write = || write_record(signal, &interrupted, errno);
    let default = Action::new(SIG_DFL, 0);
    let is_unnamed = is_overflow
        && STATE.is_foreign.load(Relaxed)
        && STATE.thread.load(Relaxed) == this_thread();
    let step_aside = || {
        let is_ours = Action::handler_of(SIGABRT) == Action::ours().0.sa_sigaction;
        (is_overflow && is_ours && previous(SIGABRT).0 == SIG_DFL).then(|| default.set(SIGABRT))
    };
    let is_doomed = || interrupted.recurs && Action::handler_of(signal) == SIG_DFL;

    if function == SIG_DFL {
        let thread = STATE.thread.load(Relaxed);
        if !interrupted.recurs && Action::handler_of(signal) != Action::ours().0.sa_sigaction {
            // A later handler has taken the signal, and calls those that were there before.
        } else if signal == ASK as i32 && thread != this_thread() && own_record().is_some() {
            // SAFETY: that thread ends only with the process.
            unsafe { libc::pthread_kill(thread as libc::pthread_t, signal) };
        } else if is_unnamed {
            write();
            step_aside();
            abort_for_overflow();
        } else {
            write();
            own_record().map(Record::mark_fatal);
            default.set(signal);
            // SAFETY: the call takes no pointer. The signal is blocked until this returns, so a
            // core dump shows the fault, and not the handler.
            unsafe { libc::raise(signal) };
        }
    } else if is_overflow || is_like_stds(flags) && !STATE.has_deferred.load(Relaxed) {
        // std's handler never recovers. It restores the default, after which a fault on another
        // thread ends the process at once. For an overflow it aborts, and the stack that std gives
        // a thread may not hold a second signal.
        write();
        let on_abort = step_aside();
        defer();
        if is_unnamed && is_doomed() {
            abort_for_overflow();
        }
        on_abort.map(|action| action.set(SIGABRT));
        if is_doomed() {
            own_record().map(Record::mark_fatal);
        } else if Action::handler_of(signal) != SIG_DFL {
            forget_survived();
        }
    } else {
        defer();
        if Action::handler_of(signal) == SIG_DFL {
            write();
            own_record().filter(|_| is_doomed()).map(Record::mark_fatal);
        }
    }
    Errno::set_raw(errno);
}

fn abort_for_overflow() -> ! {
    let _ = nix::unistd::write(std::io::stderr(), b"\nthe task has overflowed its stack\n");
    std::process::abort()
}

fn is_like_stds(flags: i32) -> bool {
    let telling = libc::SA_NODEFER | libc::SA_RESTART | libc::SA_RESETHAND;
    let stds = libc::SA_SIGINFO | libc::SA_ONSTACK;
    flags & (stds | telling) == stds
}

/// Takes `is_busy`. It gives up well after the holder's timer should have ended the process.
fn take_turn() -> bool {
    (0..10 * PATIENCE.as_millis()).any(|tries| {
        thread::sleep(Duration::from_millis(tries.min(1) as u64));
        !STATE.is_busy.swap(true, Acquire)
    })
}

fn write_record(signal: i32, interrupted: &Interrupted, errno: i32) {
    let Some(record) = own_record().filter(|_| take_turn()) else {
        return;
    };
    // Of threads that fault at once, the first is the one to report.
    if [0, this_thread()].contains(&STATE.writer.load(Relaxed)) || !record.is_of(signal) {
        STATE.writer.store(this_thread(), Relaxed);
        record.begin(signal, interrupted.is_stack_overflow());
        if errno == libc::ENOMEM {
            record.blame_memory();
        }
        let mut trace = || {
            let _timer = Timer::start();
            let mut encoder = Encoder::new(|parts: &[&[u8]]| record.append(parts));
            interrupted.walk(&mut |address| {
                // Under `RUST_BACKTRACE`, std overwrites `errno` before it aborts.
                if signal == SIGABRT && unwind::is_in_allocation_error(address) {
                    record.blame_memory();
                }
                encoder.push(address)
            });
        };
        // SAFETY: this thread holds `is_busy`, and the timer's handler lacks `SA_ONSTACK`.
        unsafe { stack::on_spare(&mut trace) };
        record.finish();
    }
    STATE.is_busy.store(false, Release);
}

/// Ends the process after [`PATIENCE`]. It is for a thread that has blocked every signal, so a
/// fault ends the process too.
struct Timer {
    action: Action,
    interval: libc::itimerval,
}

impl Timer {
    fn start() -> Self {
        // It takes two ticks, since those that fall while the process waits for a core count as one.
        extern "C" fn first_tick(_: i32) {}
        let half = libc::timeval {
            tv_sec: 0,
            tv_usec: (PATIENCE.as_micros() / 2) as _,
        };
        let flags = libc::SA_RESETHAND | libc::SA_RESTART;
        let action = Action::new(first_tick as extern "C" fn(i32) as usize, flags).set(SIGALRM);
        _ = SigSet::from(Signal::SIGALRM).thread_unblock();
        Self {
            action,
            interval: Self::set(libc::itimerval {
                it_interval: half,
                it_value: half,
            }),
        }
    }

    fn set(new: libc::itimerval) -> libc::itimerval {
        let mut old = new;
        // SAFETY: the call reads one `itimerval`, and writes one.
        unsafe { libc::setitimer(libc::ITIMER_REAL, &new, &mut old) };
        old
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        // This also discards a tick that is on its way, as long as it is not blocked.
        Action::new(SIG_IGN, 0).set(SIGALRM);
        Self::set(self.interval);
        _ = SigSet::from(Signal::SIGALRM).thread_block();
        self.action.set(SIGALRM);
    }
}
