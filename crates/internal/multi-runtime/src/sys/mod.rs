//! The calls that differ between operating systems.

use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use std::io;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

pub use os::wake;
pub(crate) use os::{Cpus, cpus, priority, set_cpus, set_priority, thread_id, threads};
pub use thread::spawn_pthread;

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
compile_error!("multi supports Linux and macOS");

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod os;
mod thread;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Priority {
    policy: i32,
    /// The priority. On Linux it is the nice value, unless the policy is a real-time one.
    level: i32,
}

/// qemu and ThreadSanitizer each run a thread of their own, which takes none of the program's locks.
/// The project's checks build for those two with `--cfg multi_tool_thread`, to leave it out.
pub(crate) const TOOL_THREADS: usize = cfg!(multi_tool_thread) as usize;

/// The threads of this process.
pub(crate) fn thread_count() -> io::Result<usize> {
    Ok(os::thread_count()?.saturating_sub(TOOL_THREADS))
}

/// Sleeps while `word` holds `expected`. It may return early for no reason.
pub fn wait(word: &AtomicU32, shared: bool, expected: u32, timeout: Option<Duration>) {
    // Callers look again anyway, and a day overflows no system's time type.
    let timeout = timeout.map(|left| left.min(Duration::from_secs(86_400)));
    os::wait(word, shared, expected, timeout);
}

/// Runs `start` with signals blocked, so that a thread which it starts never takes one that was
/// meant for the host program. Faults stay open: blocking them would hide a stack overflow's report.
pub fn with_signals_blocked<R>(start: impl FnOnce() -> R) -> R {
    use Signal::{SIGBUS, SIGFPE, SIGILL, SIGSEGV};
    let mut blocked = SigSet::all();
    for fault in [SIGSEGV, SIGBUS, SIGILL, SIGFPE] {
        blocked.remove(fault);
    }
    // Neither call can fail: the only error is a bad `how`.
    let before = blocked.thread_swap_mask(SigmaskHow::SIG_BLOCK);
    let result = start();
    let _ = before.and_then(|before| before.thread_set_mask());
    result
}

/// The calling thread's signal mask, a bit for each signal. `SigSet` itself compares slowly, and
/// leaves out the real-time signals.
pub(crate) fn blocked_signals() -> u64 {
    const BYTES: usize = if cfg!(target_os = "linux") { 8 } else { 4 };
    let mask = SigSet::thread_get_mask().unwrap_or_else(|_| SigSet::empty());
    // SAFETY: a `SigSet` is a `sigset_t`, which starts with the bytes that the kernel has written.
    let bytes = unsafe { (&raw const mask).cast::<[u8; BYTES]>().read() };
    bytes
        .iter()
        .fold(0, |bits, &byte| bits << 8 | u64::from(byte))
}

/// Has `handler` run in the child of every later `fork`, whoever calls it.
pub(crate) fn after_fork(handler: extern "C" fn()) {
    // SAFETY: `handler` is a safe function that lives as long as the program.
    let code = unsafe { libc::pthread_atfork(None, None, Some(handler)) };
    assert!(code == 0, "out of memory in pthread_atfork");
}
