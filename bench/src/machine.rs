//! Facts about the machine and this process.

use std::env::consts;
use std::num::NonZero;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;
use std::{fs, io, mem, thread};

pub struct Machine {
    pub os: &'static str,
    pub arch: &'static str,
    /// The cores that are online.
    pub ncpu: usize,
    /// The cores that this process may use.
    pub parallelism: usize,
    pub hog: bool,
}

impl Machine {
    pub fn new(hog: bool) -> Self {
        let (os, arch) = uname_spelling(consts::OS, consts::ARCH);
        // SAFETY: `sysconf` takes no pointer.
        let online = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) };
        Self {
            os,
            arch,
            ncpu: online.try_into().unwrap_or_else(|_| parallelism()),
            parallelism: parallelism(),
            hog,
        }
    }
}

fn uname_spelling<'a>(os: &'a str, arch: &'a str) -> (&'a str, &'a str) {
    match (os, arch) {
        ("macos", "aarch64") => ("darwin", "arm64"),
        ("macos", _) => ("darwin", arch),
        _ => (os, arch),
    }
}

pub fn parallelism() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get)
}

/// The most bytes that were ever resident in this process, or in any one child that it has reaped.
pub fn peak_memory() -> io::Result<u64> {
    // On Linux `getrusage` would also count the program that started this one.
    let own = if cfg!(target_os = "linux") {
        status_bytes("VmHWM:")?
    } else {
        max_rss(libc::RUSAGE_SELF)?
    };
    Ok(own.max(max_rss(libc::RUSAGE_CHILDREN)?))
}

/// One of the sizes that Linux keeps for this process.
pub fn status_bytes(key: &str) -> io::Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let kib = status.lines().find_map(|line| {
        let size = line.strip_prefix(key)?.split_whitespace().next()?;
        size.parse::<u64>().ok()
    });
    kib.map(|kib| kib * 1024)
        .ok_or_else(|| io::Error::other(format!("the process's status lacks {key}")))
}

/// How many threads this process has. Linux only.
pub fn threads() -> io::Result<usize> {
    // A directory has two links, and one more for each directory in it.
    Ok(MetadataExt::nlink(&fs::metadata("/proc/self/task")?) as usize - 2)
}

fn max_rss(who: libc::c_int) -> io::Result<u64> {
    // SAFETY: `rusage` holds only integers, for which zero is valid.
    let mut usage: libc::rusage = unsafe { mem::zeroed() };
    // SAFETY: the pointer is to a live `rusage`.
    if unsafe { libc::getrusage(who, &mut usage) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let unit = if cfg!(target_os = "macos") { 1 } else { 1024 };
    Ok(usage.ru_maxrss as u64 * unit)
}

/// Reads the CPU clock of this process or of this thread.
pub fn cpu_time(clock: libc::clockid_t) -> io::Result<Duration> {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer is to a live `timespec`.
    match unsafe { libc::clock_gettime(clock, &mut time) } {
        0 => Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether `program` is on the `PATH`.
pub fn is_installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|dir| dir.join(program).is_file())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn platforms_are_spelled_as_uname_does() {
        assert_eq!(uname_spelling("macos", "aarch64"), ("darwin", "arm64"));
        assert_eq!(uname_spelling("macos", "x86_64"), ("darwin", "x86_64"));
        assert_eq!(uname_spelling("linux", "aarch64"), ("linux", "aarch64"));
    }

    #[test]
    fn the_peak_counts_memory_that_has_been_freed() {
        drop(std::hint::black_box(vec![1_u8; 64 << 20]));
        assert!(peak_memory().unwrap() >= 60 << 20);
    }
}
