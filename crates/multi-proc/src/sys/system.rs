//! What each system does its own way.

pub(crate) use os::*;

pub(crate) fn monotonic_nanos() -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call writes one `timespec`.
    unsafe { libc::clock_gettime(CLOCK, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

#[cfg(target_os = "linux")]
mod os {
    use multi_wire::Mapping;
    use std::ffi::{CString, OsString};
    use std::os::unix::ffi::OsStringExt;
    use std::path::PathBuf;
    use std::{fs, io};

    pub(super) const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

    /// The running executable, even if its file has been replaced or deleted.
    pub fn executable() -> io::Result<PathBuf> {
        Ok("/proc/self/exe".into())
    }

    #[cfg(multi_portable)]
    pub fn address_in_executable() -> usize {
        // SAFETY: the call takes no pointer.
        unsafe { libc::getauxval(libc::AT_ENTRY) as usize }
    }

    /// The command line. Before `main`, std has it only with glibc.
    pub fn arguments() -> Vec<OsString> {
        if std::env::args_os().len() > 0 {
            return std::env::args_os().collect();
        }
        let line = fs::read("/proc/self/cmdline").unwrap_or_default();
        let words = line
            .strip_suffix(b"\0")
            .unwrap_or(&line)
            .split(|&byte| byte == 0);
        words
            .map(|word| OsString::from_vec(word.to_vec()))
            .collect()
    }

    /// Process lists would otherwise show a program started from [`executable`] as "exe".
    pub fn restore_program_name() {
        let path = std::env::current_exe().unwrap_or_default();
        if let Some(name) = path
            .file_name()
            .and_then(|name| CString::new(name.as_encoded_bytes()).ok())
        {
            // SAFETY: the name ends in a NUL.
            unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) };
        }
    }

    /// Whether the program has more rights than whoever started it.
    pub fn is_privileged() -> bool {
        // SAFETY: the call takes no pointer.
        unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
    }

    pub fn is_main_thread() -> bool {
        // SAFETY: the calls take no pointer.
        unsafe { libc::syscall(libc::SYS_gettid) as i32 == libc::getpid() }
    }

    /// How many bytes count towards `RLIMIT_DATA` now.
    pub fn data_size() -> io::Result<u64> {
        let status = fs::read("/proc/self/status")?;
        let line = status
            .split(|&byte| byte == b'\n')
            .find_map(|line| line.strip_prefix(b"VmData:"));
        let kib = line.and_then(|line| {
            str::from_utf8(line)
                .ok()?
                .split_whitespace()
                .next()?
                .parse::<u64>()
                .ok()
        });
        kib.map(|kib| kib * 1024)
            .ok_or_else(|| io::Error::other("the kernel does not report the data size"))
    }

    /// Leaves `mapping` out of children forked later, which makes their forks cheaper too.
    ///
    /// # Safety
    ///
    /// Such a child must neither use nor drop its copy of `mapping`.
    pub unsafe fn keep_from_children(mapping: &Mapping) {
        // SAFETY: the range is that of the mapping, and the caller answers for children.
        unsafe { libc::madvise(mapping.as_ptr().cast(), mapping.len(), libc::MADV_DONTFORK) };
    }
}

#[cfg(target_os = "macos")]
mod os {
    use multi_wire::Mapping;
    use std::ffi::OsString;
    use std::io;
    use std::path::PathBuf;

    pub(super) const CLOCK: libc::clockid_t = libc::CLOCK_UPTIME_RAW;

    unsafe extern "C" {
        fn _NSGetMachExecuteHeader() -> *const u8;
        fn minherit(address: *mut libc::c_void, len: usize, inherit: i32) -> i32;
    }

    pub fn executable() -> io::Result<PathBuf> {
        std::env::current_exe()?.canonicalize()
    }

    pub fn address_in_executable() -> usize {
        // SAFETY: the call takes no argument.
        unsafe { _NSGetMachExecuteHeader() as usize }
    }

    pub fn arguments() -> Vec<OsString> {
        std::env::args_os().collect()
    }

    /// A program keeps its name here, since it is started by its own path.
    pub fn restore_program_name() {}

    pub fn is_privileged() -> bool {
        // SAFETY: the call takes no argument.
        unsafe { libc::issetugid() != 0 }
    }

    pub fn is_main_thread() -> bool {
        // SAFETY: the call takes no argument.
        unsafe { libc::pthread_main_np() != 0 }
    }

    pub fn data_size() -> io::Result<u64> {
        Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "macOS does not enforce limits on memory, so leave it out",
        ))
    }

    /// # Safety
    ///
    /// A child forked later must neither use nor drop its copy of `mapping`.
    pub unsafe fn keep_from_children(mapping: &Mapping) {
        const VM_INHERIT_NONE: i32 = 2;
        // SAFETY: the range is that of the mapping, and the caller answers for children.
        unsafe { minherit(mapping.as_ptr().cast(), mapping.len(), VM_INHERIT_NONE) };
    }
}
