//! The calls that differ between operating systems.

use std::sync::atomic::AtomicU32;
use std::time::Duration;
use std::{io, mem, ptr};

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
compile_error!("multi supports Linux and macOS");

#[cfg(target_os = "linux")]
mod os {
    use super::{AtomicU32, Duration, io, ptr};
    use std::os::unix::fs::MetadataExt;

    fn futex(word: &AtomicU32, shared: bool, op: i32, value: u32, time: *const libc::timespec) {
        let op = op | if shared { 0 } else { libc::FUTEX_PRIVATE_FLAG };
        // SAFETY: `word` is a live, aligned u32, and `time` is null or outlives the call.
        unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), op, value, time) };
    }

    pub fn wait(word: &AtomicU32, shared: bool, expected: u32, timeout: Option<Duration>) {
        let time = timeout.map(|left| libc::timespec {
            tv_sec: left.as_secs() as _,
            tv_nsec: left.subsec_nanos() as _,
        });
        let time = time.as_ref().map_or(ptr::null(), ptr::from_ref);
        futex(word, shared, libc::FUTEX_WAIT, expected, time);
    }

    pub fn wake(word: &AtomicU32, shared: bool, all: bool) {
        let count = if all { i32::MAX as u32 } else { 1 };
        futex(word, shared, libc::FUTEX_WAKE, count, ptr::null());
    }

    pub fn thread_count() -> io::Result<usize> {
        // A directory has one link for each subdirectory, and two of its own. Some sandboxes do
        // not keep that count, so list the directory there.
        match std::fs::metadata("/proc/self/task")?.nlink() {
            links @ 3.. => Ok(links as usize - 2),
            _ => Ok(std::fs::read_dir("/proc/self/task")?.count()),
        }
    }
}

#[cfg(target_os = "macos")]
mod os {
    use super::{AtomicU32, Duration, io, mem};

    pub fn wait(word: &AtomicU32, shared: bool, expected: u32, timeout: Option<Duration>) {
        let flags = u32::from(shared) * libc::OS_SYNC_WAIT_ON_ADDRESS_SHARED;
        let (address, value) = (word.as_ptr().cast(), u64::from(expected));
        // SAFETY: `word` is a live, aligned value of the four bytes that the calls are told of.
        unsafe {
            match timeout {
                None => libc::os_sync_wait_on_address(address, value, 4, flags),
                Some(left) => {
                    let clock = libc::OS_CLOCK_MACH_ABSOLUTE_TIME;
                    // A timeout of zero is an invalid argument.
                    let nanos = (left.as_nanos() as u64).max(1);
                    libc::os_sync_wait_on_address_with_timeout(
                        address, value, 4, flags, clock, nanos,
                    )
                }
            }
        };
    }

    pub fn wake(word: &AtomicU32, shared: bool, all: bool) {
        let flags = u32::from(shared) * libc::OS_SYNC_WAKE_BY_ADDRESS_SHARED;
        let wake = match all {
            true => libc::os_sync_wake_by_address_all,
            false => libc::os_sync_wake_by_address_any,
        };
        // SAFETY: `word` is a live, aligned value of the four bytes that the call is told of.
        unsafe { wake(word.as_ptr().cast(), 4, flags) };
    }

    pub fn thread_count() -> io::Result<usize> {
        let size = size_of::<libc::proc_taskinfo>() as i32;
        // SAFETY: all zeros is a valid `proc_taskinfo`, and the call writes at most `size` bytes.
        unsafe {
            let mut info: libc::proc_taskinfo = mem::zeroed();
            let buffer = (&raw mut info).cast();
            if libc::proc_pidinfo(libc::getpid(), libc::PROC_PIDTASKINFO, 0, buffer, size) != size {
                return Err(io::Error::last_os_error());
            }
            Ok(info.pti_threadnum as usize)
        }
    }
}

/// Wakes one or `all` of those who sleep in [`wait`] on `word`.
pub fn wake(word: &AtomicU32, shared: bool, all: bool) {
    os::wake(word, shared, all);
}

/// The threads of this process.
///
/// qemu and ThreadSanitizer each run one of their own, which takes none of the program's locks.
/// The project's checks build for those two with `--cfg multi_tool_thread`, to leave it out.
pub(crate) fn thread_count() -> io::Result<usize> {
    Ok(os::thread_count()?.saturating_sub(cfg!(multi_tool_thread).into()))
}

/// Sleeps while `word` holds `expected`. It may return early for no reason.
pub fn wait(word: &AtomicU32, shared: bool, expected: u32, timeout: Option<Duration>) {
    // Callers look again anyway, and a day overflows no system's time type.
    let timeout = timeout.map(|left| left.min(Duration::from_secs(86_400)));
    os::wait(word, shared, expected, timeout);
}

/// Runs `start` with signals blocked, so that a thread which it starts never takes one that was
/// meant for the host program. Faults stay open: blocking them would hide a stack overflow's report.
pub(crate) fn with_signals_blocked<R>(start: impl FnOnce() -> R) -> R {
    // SAFETY: all zeros is a valid `sigset_t`, and the calls touch only these two sets.
    let before = unsafe {
        let (mut all, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut all);
        for fault in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE] {
            libc::sigdelset(&mut all, fault);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, &mut before);
        before
    };
    let result = start();
    // SAFETY: `before` is the mask that the call above wrote.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut()) };
    result
}

/// Has `handler` run in the child of every later `fork`, whoever calls it.
pub(crate) fn after_fork(handler: extern "C" fn()) {
    // SAFETY: `handler` is a safe function that lives as long as the program.
    let code = unsafe { libc::pthread_atfork(None, None, Some(handler)) };
    assert!(code == 0, "out of memory in pthread_atfork");
}
