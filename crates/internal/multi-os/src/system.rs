//! What each system does its own way.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

pub use os::*;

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
    use nix::time::ClockId;
    use nix::unistd::{getpid, gettid};
    use std::ffi::CString;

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
}

#[cfg(target_os = "macos")]
mod os {
    use nix::time::ClockId;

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
}
