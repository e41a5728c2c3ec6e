//! What each system does its own way.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

pub use os::*;

/// The memory of a process, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// What it has allocated, touched or not.
    pub allocated: u64,
    /// What it has touched, apart from shared memory and mapped files.
    pub resident: u64,
}

/// The command line. Before `main`, std lacks it with musl.
pub fn arguments() -> Vec<OsString> {
    if std::env::args_os().len() > 0 {
        return std::env::args_os().collect();
    }
    let line = std::fs::read("/proc/self/cmdline").unwrap_or_default();
    let words = line
        .strip_suffix(b"\0")
        .unwrap_or(&line)
        .split(|&byte| byte == 0);
    words
        .map(|word| OsString::from_vec(word.to_vec()))
        .collect()
}

#[cfg(target_os = "linux")]
mod os {
    use super::Memory;
    use crate::FileId;
    use crate::file::above_stdio;
    use multi_runtime::{Lock, PerProcess};
    use nix::time::ClockId;
    use nix::unistd::{Pid, SysconfVar, getpid, gettid, sysconf};
    use std::ffi::CString;
    use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, RawFd};
    use std::time::Duration;
    use std::{fs, io};

    pub(crate) const CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;
    pub(crate) const COARSE_CLOCK: ClockId = ClockId::CLOCK_MONOTONIC_COARSE;

    pub(crate) fn address_in_executable() -> usize {
        // SAFETY: the call takes no pointer.
        unsafe { libc::getauxval(libc::AT_PHDR) as usize }
    }

    /// Process lists would otherwise show a program started from `/proc/self/exe` as "exe".
    pub fn restore_program_name(name: &[u8]) {
        if let Ok(name) = CString::new(name) {
            let _ = nix::sys::prctl::set_name(&name);
        }
    }

    /// Whether the program has more rights than whoever started it.
    pub fn is_privileged() -> bool {
        // SAFETY: the call takes no pointer.
        unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
    }

    /// Whether the calling thread is the first of its process.
    pub fn is_main_thread() -> bool {
        gettid() == getpid()
    }

    /// Whether [`memory_of`] finds the right process. /proc may be that of another pid namespace.
    pub fn shows_own_pids() -> bool {
        fs::read_link("/proc/self").is_ok_and(|it| it.as_os_str() == &*getpid().to_string())
    }

    /// The file stays open, since the process may give up the right to open it.
    pub fn own_memory() -> io::Result<Memory> {
        static STATM: PerProcess<Lock<Option<(RawFd, FileId)>>> = PerProcess::new();
        // SAFETY: a task may have closed it, and then the number fails or shows another file's id.
        let borrow = |fd| unsafe { BorrowedFd::borrow_raw(fd) };
        let mut statm = STATM.get().lock();
        let fd = match statm.filter(|&(fd, id)| FileId::of(borrow(fd)).is_ok_and(|it| it == id)) {
            Some((fd, _)) => fd,
            None => {
                let fd = above_stdio(fs::File::open("/proc/self/statm")?.into())?;
                let id = FileId::of(&fd)?;
                statm.insert((fd.into_raw_fd(), id)).0
            }
        };
        read_statm(borrow(fd))
    }

    /// The memory of the process `pid`.
    pub fn memory_of(pid: i32) -> io::Result<Memory> {
        read_statm(fs::File::open(format!("/proc/{pid}/statm"))?.as_fd())
    }

    /// Asking for this costs a tenth of what [`memory_of`] does.
    pub fn cpu_time_of(pid: i32) -> Option<Duration> {
        let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(pid));
        clock.and_then(ClockId::now).ok().map(Into::into)
    }

    fn read_statm(file: BorrowedFd<'_>) -> io::Result<Memory> {
        let mut buffer = [0; 200];
        let len = nix::sys::uio::pread(file, &mut buffer, 0)?;
        // With no allocation, which a worker at its limit could be refused.
        let statm = str::from_utf8(&buffer[..len]).unwrap_or_default();
        let page = sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as u64;
        let mut pages = statm.split_whitespace().flat_map(str::parse::<u64>);
        match [(); 6].map(|()| pages.next().map(|pages| pages * page)) {
            [_, Some(resident), Some(shared), _, _, Some(allocated)] => Ok(Memory {
                allocated,
                resident: resident.saturating_sub(shared),
            }),
            _ => Err(io::Error::other(
                "the kernel does not report the use of memory",
            )),
        }
    }
}

#[cfg(target_os = "macos")]
mod os {
    use super::Memory;
    use nix::errno::Errno;
    use nix::time::ClockId;
    use std::io;

    pub(crate) const CLOCK: ClockId = ClockId::from_raw(libc::CLOCK_UPTIME_RAW);
    pub(crate) const COARSE_CLOCK: ClockId = CLOCK;

    unsafe extern "C" {
        fn _NSGetMachExecuteHeader() -> *const u8;
    }

    pub(crate) fn address_in_executable() -> usize {
        // SAFETY: the call takes no argument.
        unsafe { _NSGetMachExecuteHeader() as usize }
    }

    /// A program keeps its name here, since it is started by its own path.
    pub fn restore_program_name(_name: &[u8]) {}

    /// Whether the program has more rights than whoever started it.
    pub fn is_privileged() -> bool {
        // SAFETY: the call takes no argument.
        unsafe { libc::issetugid() != 0 }
    }

    /// Whether the calling thread is the first of its process.
    pub fn is_main_thread() -> bool {
        // SAFETY: the call takes no argument.
        unsafe { libc::pthread_main_np() != 0 }
    }

    /// Whether [`memory_of`] finds the right process.
    pub fn shows_own_pids() -> bool {
        true
    }

    /// The memory of this process.
    pub fn own_memory() -> io::Result<Memory> {
        memory_of(std::process::id().cast_signed())
    }

    /// Asking would cost as much as [`memory_of`] does.
    pub fn cpu_time_of(_pid: i32) -> Option<std::time::Duration> {
        None
    }

    /// macOS counts only what has been touched.
    pub fn memory_of(pid: i32) -> io::Result<Memory> {
        // SAFETY: all zeros is a valid `rusage_info_v0`, which is what this version writes.
        let usage = unsafe {
            let mut usage: libc::rusage_info_v0 = std::mem::zeroed();
            let buffer = (&raw mut usage).cast();
            Errno::result(libc::proc_pid_rusage(pid, libc::RUSAGE_INFO_V0, buffer))?;
            usage
        };
        Ok(Memory {
            allocated: usage.ri_phys_footprint,
            resident: usage.ri_phys_footprint,
        })
    }
}
