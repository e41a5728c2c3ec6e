//! The program's own standard output and error.

use multi_os::{FileId, host_output};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::io::IsTerminal;
use std::os::fd::BorrowedFd;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    Output,
    Errors,
}

impl Stream {
    pub const BOTH: [Self; 2] = [Self::Output, Self::Errors];

    /// It stands for whatever the stream points to at each use.
    pub fn fd(self) -> BorrowedFd<'static> {
        // SAFETY: as in std's own handles: a closed one gives an error.
        unsafe { BorrowedFd::borrow_raw(self as i32 + 1) }
    }

    /// For each stream, its file if a new worker is to reach that through a pipe. A worker writes
    /// to a terminal itself, and finds out by itself that a stream is closed or has no reader.
    pub fn to_pipe() -> [Option<FileId>; 2] {
        let is_broken = Self::have_lost_readers();
        Self::BOTH.map(|it| {
            let is_fit = !is_broken[it as usize] && !it.fd().is_terminal();
            host_output::file_of(it.fd()).filter(|_| is_fit)
        })
    }

    /// For each stream, whether it is a pipe or a socket whose other end has been closed.
    #[inline]
    pub fn have_lost_readers() -> [bool; 2] {
        // macOS tells of a hang-up only to one who asks for an event.
        let mut fds = Self::BOTH.map(|it| PollFd::new(it.fd(), PollFlags::POLLOUT));
        let _ = poll(&mut fds, PollTimeout::ZERO);
        let broken = PollFlags::POLLERR | PollFlags::POLLHUP;
        fds.map(|it| it.revents().is_some_and(|it| it.intersects(broken)))
    }
}
