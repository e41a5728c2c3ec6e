//! Linux: futexes, `/proc`, and scheduling that is set for each thread.

use super::Priority;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicU32;
use std::time::Duration;
use std::{fs, io, ptr};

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

/// Wakes one or `all` of those who sleep on `word`.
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

const THIS_THREAD: Pid = Pid::from_raw(0);

/// `None` if the OS will not tell, as with over 1,024 CPUs.
pub type Cpus = Option<CpuSet>;

pub fn cpus() -> Cpus {
    sched_getaffinity(THIS_THREAD).ok()
}

pub fn set_cpus(cpus: &Cpus) {
    let _ = cpus.map(|cpus| sched_setaffinity(THIS_THREAD, &cpus));
}

pub fn priority() -> Priority {
    // musl's wrappers of the `sched_` calls only fail, since POSIX means them for processes.
    // SAFETY: only `sched_getparam` takes a pointer, and it writes one integer.
    unsafe {
        let policy = libc::syscall(libc::SYS_sched_getscheduler, 0) as i32;
        let mut level = 0;
        if is_real_time(policy) {
            libc::syscall(libc::SYS_sched_getparam, 0, &raw mut level);
        } else {
            level = libc::getpriority(libc::PRIO_PROCESS, 0);
        }
        Priority { policy, level }
    }
}

fn is_real_time(policy: i32) -> bool {
    [libc::SCHED_FIFO, libc::SCHED_RR].contains(&(policy & !libc::SCHED_RESET_ON_FORK))
}

/// Raising a priority takes a privilege, and without it nothing happens.
pub fn set_priority(Priority { policy, level }: Priority) {
    let param = if is_real_time(policy) { level } else { 0 };
    // SAFETY: only `sched_setscheduler` takes a pointer, and it reads one integer.
    unsafe {
        libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &raw const param);
        if !is_real_time(policy) {
            libc::setpriority(libc::PRIO_PROCESS, 0, level);
        }
    }
}
