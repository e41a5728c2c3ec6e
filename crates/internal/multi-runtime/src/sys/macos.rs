//! macOS: `os_sync` waits and `proc_pidinfo`.

use super::Priority;
use nix::sys::pthread::pthread_self;
use std::sync::atomic::AtomicU32;
use std::time::Duration;
use std::{io, mem};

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
                libc::os_sync_wait_on_address_with_timeout(address, value, 4, flags, clock, nanos)
            }
        }
    };
}

/// Wakes one or `all` of those who sleep on `word`.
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
    unsafe { libc::pthread_threadid_np(pthread_self(), &mut id) };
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

/// Threads cannot be pinned here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpus;

pub fn cpus() -> Cpus {
    Cpus
}

pub fn set_cpus(_: &Cpus) {}

pub fn priority() -> Priority {
    // SAFETY: all zeros is a valid `sched_param`, the thread is this one, and the call writes only
    // to the two locals.
    unsafe {
        let (mut policy, mut param) = (0, mem::zeroed::<libc::sched_param>());
        libc::pthread_getschedparam(pthread_self(), &mut policy, &mut param);
        let level = param.sched_priority;
        Priority { policy, level }
    }
}

pub fn set_priority(Priority { policy, level }: Priority) {
    // SAFETY: all zeros is a valid `sched_param`, and the thread is this one.
    unsafe {
        let mut param: libc::sched_param = mem::zeroed();
        param.sched_priority = level;
        libc::pthread_setschedparam(pthread_self(), policy, &param);
    }
}
