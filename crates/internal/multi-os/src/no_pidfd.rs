//! POSIX has no descriptor for a process, so each is known by its pid alone.

use crate::wait::State;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use std::os::fd::{BorrowedFd, OwnedFd};

/// Always fails.
pub fn open(_: i32) -> std::io::Result<OwnedFd> {
    Err(Errno::ENOSYS.into())
}

pub(crate) fn kill(_: BorrowedFd<'_>, _: Option<Signal>) -> nix::Result<()> {
    Err(Errno::ENOSYS)
}

pub(crate) fn try_reap(_: BorrowedFd<'_>) -> nix::Result<State> {
    Err(Errno::ENOSYS)
}

/// POSIX does this only for a process group that is orphaned.
pub fn signal_at_parents_end(_: Signal) {}
