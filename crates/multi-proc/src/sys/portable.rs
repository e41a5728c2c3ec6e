//! Process services on POSIX calls alone.

use super::{Exit, check};
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::FromRawFd;
use std::time::Duration;

/// POSIX has no handle for a process, so each is known by its pid, and looked at now and then.
#[derive(Debug)]
pub(crate) enum Handle {}

impl Handle {
    pub fn open(_: i32) -> Option<Self> {
        None
    }

    pub fn kill(&self) -> io::Result<()> {
        match *self {}
    }

    pub fn look_for_exit(&self, _: bool) -> io::Result<Option<Exit>> {
        match *self {}
    }

    pub fn wait(&self, _: Option<Duration>) {
        match *self {}
    }
}

/// Says that the OS cannot, so the caller must watch its parent itself.
pub(crate) fn die_with_forking_thread() -> bool {
    false
}

/// An empty file in memory, with no name in any file system. It is closed on exec.
pub(crate) fn memory_file() -> io::Result<File> {
    let flags = libc::O_RDWR | libc::O_CREAT | libc::O_EXCL;
    loop {
        // macOS allows 31 bytes.
        let name = CString::new(format!(
            "/multi-{:x}-{:x}",
            std::process::id(),
            super::monotonic_nanos() as u32
        ))?;
        // SAFETY: the name ends in a NUL.
        match check(unsafe { libc::shm_open(name.as_ptr(), flags, 0o600) }) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
            // SAFETY: as above, and the descriptor is new.
            Ok(fd) => unsafe {
                libc::shm_unlink(name.as_ptr());
                return Ok(File::from_raw_fd(fd));
            },
        }
    }
}

/// Whether `address` is in the executable itself, and not in a shared library.
pub(crate) fn is_in_executable(address: usize) -> bool {
    let image = |address: usize| {
        // SAFETY: all zeros is a valid `Dl_info`, and the address is only looked up.
        unsafe {
            let mut info: libc::Dl_info = std::mem::zeroed();
            (libc::dladdr(address as _, &mut info) != 0).then_some(info.dli_fbase)
        }
    };
    image(address).is_some_and(|base| Some(base) == image(super::address_in_executable()))
}
