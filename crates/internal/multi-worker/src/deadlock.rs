//! Ending a task that std has deadlocked at its `memory_limit`.
//!
//! std holds a lock while it finds the names in a backtrace, and takes the same lock to report that
//! an allocation has failed. So a task that is refused memory as it prints an error sleeps for ever.
//! A thread looks for a task that sleeps after a refusal, and has it look at its own stack.

use multi_core::backend::Failure;
use multi_os::ThreadId;
use multi_runtime::{LocalEvent, idle, spawn_bare_daemon};
use nix::errno::Errno;
use nix::sys::pthread::{pthread_kill, pthread_self};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(200);
/// It does nothing by default, and programs expect it at any time.
const LOOK: Signal = Signal::SIGURG;

/// The thread's view of the worker.
#[derive(Default)]
pub(crate) struct DeadlockWatcher {
    is_busy: AtomicBool,
    woke: LocalEvent,
}

impl DeadlockWatcher {
    /// Starts one for the calling thread, which must last as long as the process, if std can
    /// deadlock.
    pub fn start() -> Result<Option<&'static Self>, Failure> {
        // macOS refuses no memory, and with musl the unwinder does not find the failed allocation.
        if !cfg!(target_env = "gnu") || !multi_crash::traces_errors() {
            return Ok(None);
        }
        let deadlock_watcher: &Self = Box::leak(Box::default());
        deadlock_watcher.set_busy(true);
        #[allow(
            clippy::unnecessary_cast,
            reason = "with musl it is a pointer, which is not `Send`"
        )]
        let thread = pthread_self() as usize;
        let (id, errno) = (ThreadId::current(), errno_address());
        let watch = move || {
            loop {
                let sleep = || {
                    deadlock_watcher
                        .woke
                        .sleep_until(None, || deadlock_watcher.is_busy.load(SeqCst));
                    std::thread::sleep(PAUSE);
                };
                // SAFETY: no lock is held, and this only sleeps.
                unsafe { idle(sleep) };
                if holds_enomem(errno) && id.is_asleep() != Some(false) {
                    take_signal().then(|| pthread_kill(thread as _, LOOK));
                }
            }
        };
        let refused = "the OS refused the thread that `memory_limit` needs under RUST_BACKTRACE; raise the limit on threads";
        spawn_bare_daemon(c"multi-deadlock", watch)
            .map_err(|error| Failure::refused(refused, &error))?;
        Ok(Some(deadlock_watcher))
    }

    /// It sleeps while the worker does.
    pub fn set_busy(&self, is_busy: bool) {
        self.is_busy.store(is_busy, SeqCst);
        self.woke.notify_after_seq_cst();
    }
}

fn errno_address() -> usize {
    #[cfg(target_os = "linux")]
    use libc::__errno_location as location;
    #[cfg(target_os = "macos")]
    use libc::__error as location;
    // SAFETY: the call takes no argument.
    unsafe { location() }.expose_provenance()
}

/// Its thread writes that word without an atomic, so to read it here would be a data race. But a
/// wait on a futex times out only if the kernel finds the expected value.
#[cfg(target_os = "linux")]
fn holds_enomem(address: usize) -> bool {
    let (wait, no_time) = (libc::FUTEX_WAIT, [0_i64; 2]);
    // SAFETY: the kernel checks the address and only reads it. All zeros is a valid `timespec`.
    let code = unsafe { libc::syscall(libc::SYS_futex, address, wait, libc::ENOMEM, &no_time) };
    Errno::result(code) == Err(Errno::ETIMEDOUT)
}

#[cfg(target_os = "macos")]
fn holds_enomem(_: usize) -> bool {
    false
}

/// False if the user has taken the signal.
fn take_signal() -> bool {
    extern "C" fn look(_: i32) {
        let errno = Errno::last_raw();
        if multi_crash::is_in_allocation_error() {
            Errno::ENOMEM.set();
            std::process::abort();
        }
        Errno::set_raw(errno);
    }
    let ours = SigAction::new(
        SigHandler::Handler(look),
        SaFlags::SA_RESTART,
        SigSet::empty(),
    );
    let current = multi_os::signal::action(LOOK as i32).sa_sigaction;
    // SAFETY: the handler unwinds only a thread that was asleep, and so is not in the unwinder.
    current == look as extern "C" fn(i32) as usize
        || (current == libc::SIG_DFL && unsafe { sigaction(LOOK, &ours) }.is_ok())
}
