//! The calls that differ between operating systems.
//!
//! `portable` is plain POSIX, for macOS and for `--cfg multi_portable`. `linux` has the same items,
//! on faster or stronger calls. `system` is what POSIX has no word for.

mod constructors;
#[cfg(all(target_os = "linux", not(multi_portable)))]
#[path = "linux.rs"]
mod services;
#[cfg(any(not(target_os = "linux"), multi_portable))]
#[path = "portable.rs"]
mod services;
mod system;

pub(crate) use constructors::run_constructors_after;
pub(crate) use services::*;
pub(crate) use system::*;

use std::io;

/// For the calls that return -1 and set `errno`.
pub(crate) fn check(result: i32) -> io::Result<i32> {
    if result == -1 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Signal(i32),
    Code(i32),
    /// The host program reaped it, or has the OS do that.
    Unknown,
}

/// Asks, without blocking, whether a child has ended. It is reaped unless `keep` is set.
pub(crate) fn look_for_exit(kind: libc::idtype_t, id: i32, keep: bool) -> io::Result<Option<Exit>> {
    let flags = libc::WEXITED | libc::WNOHANG | if keep { libc::WNOWAIT } else { 0 };
    // SAFETY: all zeros is a valid `siginfo_t`, and `waitid` fills in the fields that are read.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        check(libc::waitid(kind, id as libc::id_t, &mut info, flags))?;
        Ok(match info.si_code {
            _ if info.si_pid() == 0 => None,
            libc::CLD_EXITED => Some(Exit::Code(info.si_status())),
            libc::CLD_KILLED | libc::CLD_DUMPED => Some(Exit::Signal(info.si_status())),
            // A stop, which is reported unasked to a tracer.
            _ => None,
        })
    }
}
