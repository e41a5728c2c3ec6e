//! Linux's descriptors for processes, which name one even after its pid has been given to another.
//! `nix` has none of their calls.

use crate::file::above_stdio;
use crate::wait::{State, waitid};
use nix::errno::Errno;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;

/// A pidfd for `pid`. Linux before 5.3 has none, and some sandboxes refuse them.
pub fn open(pid: i32) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    above_stdio(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

/// As with `kill`, no signal only checks that one could be sent.
pub(crate) fn kill(fd: BorrowedFd<'_>, signal: Option<Signal>) -> nix::Result<()> {
    let (call, no_info) = (libc::SYS_pidfd_send_signal, std::ptr::null::<u8>());
    let number = signal.map_or(0, |it| it as i32);
    // SAFETY: the one pointer may be null.
    Errno::result(unsafe { libc::syscall(call, fd.as_raw_fd(), number, no_info, 0) }).map(drop)
}

pub(crate) fn try_reap(fd: BorrowedFd<'_>) -> nix::Result<State> {
    match waitid(libc::P_PIDFD, fd.as_raw_fd(), libc::WNOHANG) {
        Err(Errno::ECHILD) => Ok(recorded_state(fd)),
        other => other.map(State::of),
    }
}

/// Since Linux 6.15 a pidfd keeps the status of a process that someone else has reaped.
fn recorded_state(fd: BorrowedFd<'_>) -> State {
    const PIDFD_GET_INFO: u32 = 0xc040_ff0b;
    const PIDFD_INFO_EXIT: u64 = 1 << 3;
    /// The mask of what is asked for and given, other fields, and the status.
    #[repr(C)]
    struct Info(u64, [u32; 13], i32);
    let mut info = Info(PIDFD_INFO_EXIT, [0; 13], 0);
    // SAFETY: the request says that the buffer has 64 bytes, and it has.
    if unsafe { libc::ioctl(fd.as_raw_fd(), PIDFD_GET_INFO as _, &raw mut info) } != 0 {
        return State::Lost;
    }
    match info.0 & PIDFD_INFO_EXIT {
        // The kernel has not finished releasing the process.
        0 => State::Running,
        _ => State::Reaped(ExitStatusExt::from_raw(info.2)),
    }
}

/// Has this process get `signal` when the thread that started it ends. Each thread can ask for one,
/// and a change of user undoes it.
pub fn signal_at_parents_end(signal: Signal) {
    let _ = set_pdeathsig(signal);
}
