//! The calls that differ between operating systems. Each acts on the calling thread.

use nix::sys::pthread::pthread_self;
use std::ffi::{CStr, CString};
use std::io;

pub(crate) use os::{pin, set_nice};

/// For the pthread calls, which return their error.
pub(crate) fn check(code: i32) -> io::Result<()> {
    if code == 0 {
        Ok(())
    } else {
        Err(io::Error::from_raw_os_error(code))
    }
}

/// Names the thread with as many whole characters of `name` as fit before any NUL.
pub(crate) fn set_name(name: &str) -> io::Result<()> {
    let fits = name
        .char_indices()
        .take_while(|&(at, it)| it != '\0' && at + it.len_utf8() <= os::NAME_BYTES);
    os::set_name(&CString::new(fits.map(|(_, it)| it).collect::<String>())?)
}

#[cfg(target_os = "linux")]
mod os {
    use super::{CStr, check, io, pthread_self};
    use nix::errno::Errno;

    pub const NAME_BYTES: usize = 15;
    /// More than any kernel supports.
    const MOST_CPUS: usize = 1 << 16;

    pub fn set_name(name: &CStr) -> io::Result<()> {
        // SAFETY: the thread is this one, and `name` ends in a NUL.
        check(unsafe { libc::pthread_setname_np(pthread_self(), name.as_ptr()) })
    }

    /// The `CpuSet` of `nix` ends at 1,024 CPUs.
    pub fn pin(cpu: usize) -> io::Result<()> {
        if cpu >= MOST_CPUS {
            return check(libc::EINVAL);
        }
        let bits = libc::c_ulong::BITS as usize;
        let mut mask: Vec<libc::c_ulong> = vec![0; cpu / bits + 1];
        mask[cpu / bits] = 1 << (cpu % bits);
        // SAFETY: the kernel reads the bytes of `mask`, and no more.
        let code = unsafe {
            libc::syscall(
                libc::SYS_sched_setaffinity,
                0,
                size_of_val(&mask[..]),
                mask.as_ptr(),
            )
        };
        Ok(Errno::result(code).map(drop)?)
    }

    /// Unlike POSIX, Linux keeps a nice value for each thread.
    pub fn set_nice(nice: i32) -> io::Result<()> {
        // SAFETY: the call takes no pointer.
        Ok(Errno::result(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) }).map(drop)?)
    }
}

#[cfg(target_os = "macos")]
mod os {
    use super::{CStr, check, io, pthread_self};

    pub const NAME_BYTES: usize = 63;

    pub fn set_name(name: &CStr) -> io::Result<()> {
        // SAFETY: `name` ends in a NUL.
        check(unsafe { libc::pthread_setname_np(name.as_ptr()) })
    }

    pub fn pin(_: usize) -> io::Result<()> {
        Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "macOS cannot pin threads, so leave `pin_to` out",
        ))
    }

    pub fn set_nice(nice: i32) -> io::Result<()> {
        // SAFETY: all zeros is a valid `sched_param`, and the thread is this one.
        check(unsafe {
            let least = libc::sched_get_priority_min(libc::SCHED_OTHER);
            let most = libc::sched_get_priority_max(libc::SCHED_OTHER);
            let mut param: libc::sched_param = std::mem::zeroed();
            param.sched_priority = (least + most) / 2 - nice * (most - least) / 40;
            libc::pthread_setschedparam(pthread_self(), libc::SCHED_OTHER, &param)
        })
    }
}
