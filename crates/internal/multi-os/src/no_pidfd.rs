//! POSIX has no descriptor for a process, so each is known by its pid alone.

use super::wait::Exit;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use std::os::fd::{BorrowedFd, OwnedFd};

/// Always `None`.
pub fn open(_: i32) -> Option<OwnedFd> {
    None
}

pub(super) fn kill(_: BorrowedFd<'_>, _: Signal) -> nix::Result<()> {
    Err(Errno::ENOSYS)
}

pub(super) fn wait(_: BorrowedFd<'_>, _: i32) -> nix::Result<Option<Exit>> {
    Err(Errno::ENOSYS)
}

/// POSIX does this only for a process group that is orphaned.
pub fn signal_at_parents_end(_: Signal) {}
