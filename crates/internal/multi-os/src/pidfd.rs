//! Linux's descriptors for processes, which name one even after its pid has been given to another.
//! `nix` has none of their calls.

use super::wait::{Exit, waitid};
use nix::errno::Errno;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

/// `None` if the kernel or a sandbox does not allow one.
pub fn open(pid: i32) -> Option<OwnedFd> {
    // SAFETY: the call takes no pointer.
    let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) }).ok()?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    crate::file::above_stdio(unsafe { OwnedFd::from_raw_fd(fd as i32) }).ok()
}

pub(super) fn kill(fd: BorrowedFd<'_>, signal: Signal) -> nix::Result<()> {
    let (call, no_info) = (libc::SYS_pidfd_send_signal, std::ptr::null::<u8>());
    // SAFETY: the one pointer may be null.
    Errno::result(unsafe { libc::syscall(call, fd.as_raw_fd(), signal as i32, no_info, 0) })
        .map(drop)
}

pub(super) fn wait(fd: BorrowedFd<'_>, flags: i32) -> nix::Result<Option<Exit>> {
    match waitid(libc::P_PIDFD, fd.as_raw_fd(), flags) {
        Err(Errno::ECHILD) => Ok(recorded_exit(fd)),
        other => Ok(other?.map(|(_, exit)| exit)),
    }
}

/// Since Linux 6.15 a pidfd keeps the status of a process that someone else has reaped.
fn recorded_exit(fd: BorrowedFd<'_>) -> Option<Exit> {
    const PIDFD_GET_INFO: u32 = 0xc040_ff0b;
    const PIDFD_INFO_EXIT: u64 = 1 << 3;
    /// The mask of what is asked for and given, other fields, and the status.
    #[repr(C)]
    struct Info(u64, [u32; 13], i32);
    let mut info = Info(PIDFD_INFO_EXIT, [0; 13], 0);
    // SAFETY: the request says that the buffer has 64 bytes, and it has.
    if unsafe { libc::ioctl(fd.as_raw_fd(), PIDFD_GET_INFO as _, &raw mut info) } != 0 {
        return Some(Exit::Unknown);
    }
    // Without the flag the process is still being taken apart.
    (info.0 & PIDFD_INFO_EXIT != 0).then(|| match libc::WIFEXITED(info.2) {
        true => Exit::Code(libc::WEXITSTATUS(info.2)),
        false => Exit::Signal(libc::WTERMSIG(info.2)),
    })
}

/// Has this process get `signal` when the thread that started it ends. Each thread can ask for one,
/// and a change of user undoes it.
pub fn signal_at_parents_end(signal: Signal) {
    let _ = set_pdeathsig(signal);
}
