//! The calls that differ between operating systems.

use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use std::io;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

pub(crate) use os::{thread_id, threads};

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
compile_error!("multi supports Linux and macOS");

#[cfg(target_os = "linux")]
mod os {
    use super::{AtomicU32, Duration, io};
    use std::os::unix::fs::MetadataExt;
    use std::{fs, ptr};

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
        match fs::metadata("/proc/self/task")?.nlink() {
            links @ 3.. => Ok(links as usize - 2),
            _ => Ok(fs::read_dir("/proc/self/task")?.count()),
        }
    }

    pub fn thread_id() -> u64 {
        nix::unistd::gettid().as_raw() as u64
    }

    /// The id and the name of each thread.
    pub fn threads() -> Vec<(u64, String)> {
        let describe = |entry: fs::DirEntry| {
            // The directory's name is the id in the pid namespace of /proc, which may not be ours.
            let status = fs::read(entry.path().join("status")).ok()?;
            let status = String::from_utf8_lossy(&status);
            let field = |key| status.lines().find_map(|line| line.strip_prefix(key));
            let id = field("NSpid:").or_else(|| field("Pid:"))?;
            let id = id.split_whitespace().next_back()?.parse().ok()?;
            Some((id, field("Name:\t")?.to_owned()))
        };
        let entries = fs::read_dir("/proc/self/task").into_iter().flatten();
        entries.flatten().filter_map(describe).collect()
    }
}

#[cfg(target_os = "macos")]
mod os {
    use super::{AtomicU32, Duration, io};
    use std::mem;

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

    /// Has the kernel fill `out` with facts about this process, and says how many bytes it wrote.
    ///
    /// # Safety
    ///
    /// Any bytes must be a valid `T`.
    unsafe fn pid_info<T: ?Sized>(flavor: i32, argument: u64, out: &mut T) -> io::Result<usize> {
        let (pid, size) = (nix::unistd::getpid().as_raw(), size_of_val(out) as i32);
        // SAFETY: the call writes at most `size` bytes.
        match unsafe { libc::proc_pidinfo(pid, flavor, argument, (&raw mut *out).cast(), size) } {
            written @ 1.. => Ok(written as usize),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub fn thread_count() -> io::Result<usize> {
        // SAFETY: a `proc_taskinfo` is only integers.
        unsafe {
            let mut info: libc::proc_taskinfo = mem::zeroed();
            pid_info(libc::PROC_PIDTASKINFO, 0, &mut info)?;
            Ok(info.pti_threadnum as usize)
        }
    }

    pub fn thread_id() -> u64 {
        let mut id = 0;
        // SAFETY: the thread is this one, and the call writes only to `id`.
        unsafe { libc::pthread_threadid_np(libc::pthread_self(), &mut id) };
        id
    }

    /// The id and the name of each thread.
    pub fn threads() -> Vec<(u64, String)> {
        // The `libc` crate lacks these two.
        const PROC_PIDTHREADID64INFO: i32 = 15;
        const PROC_PIDLISTTHREADIDS: i32 = 28;
        let describe = |&id: &u64| {
            // SAFETY: a `proc_threadinfo` is only integers.
            let name = unsafe {
                let mut info: libc::proc_threadinfo = mem::zeroed();
                pid_info(PROC_PIDTHREADID64INFO, id, &mut info).ok()?;
                info.pth_name.map(|byte| byte as u8)
            };
            Some(match name.split(|&byte| byte == 0).next()? {
                [] => (id, "unnamed, perhaps libdispatch's idle worker".to_owned()),
                name => (id, String::from_utf8_lossy(name).into_owned()),
            })
        };
        let mut ids = vec![0_u64; thread_count().unwrap_or(0) + 16];
        // SAFETY: any bytes are valid ids.
        let bytes = unsafe { pid_info(PROC_PIDLISTTHREADIDS, 0, &mut ids[..]) }.unwrap_or(0);
        ids.iter().take(bytes / 8).filter_map(describe).collect()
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

/// Has `handler` run in the child of every later `fork`, whoever calls it.
pub(crate) fn after_fork(handler: extern "C" fn()) {
    // SAFETY: `handler` is a safe function that lives as long as the program.
    let code = unsafe { libc::pthread_atfork(None, None, Some(handler)) };
    assert!(code == 0, "out of memory in pthread_atfork");
}
