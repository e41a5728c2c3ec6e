//! Process services on POSIX calls alone.

use super::Exit;
use std::io;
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
