//! What each OS offers beyond POSIX for watching and signalling a child.

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// Readable once its process has exited: a pidfd on Linux, and a kqueue on macOS.
pub(super) struct Handle(OwnedFd);

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(target_os = "linux")]
impl Handle {
    /// `None` before Linux 5.3, in some sandboxes, and when no descriptor is left.
    pub fn open(pid: Pid) -> Option<Self> {
        if cfg!(multi_portable) {
            return None;
        }
        // SAFETY: takes no pointers.
        let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0) };
        // SAFETY: the descriptor is new, so nothing else owns it.
        (fd >= 0).then(|| Self(unsafe { std::os::fd::FromRawFd::from_raw_fd(fd as i32) }))
    }

    /// Signals with no risk that the pid has been reused. `None` if the OS cannot.
    pub fn send(&self, signal: Signal) -> Option<nix::Result<()>> {
        use nix::errno::Errno;
        use std::os::fd::AsRawFd;

        let (fd, signal) = (self.0.as_raw_fd(), signal as i32);
        let info = std::ptr::null::<libc::siginfo_t>();
        // SAFETY: the only pointer is null, which the call allows.
        let code = unsafe { libc::syscall(libc::SYS_pidfd_send_signal, fd, signal, info, 0) };
        let sent = Errno::result(code).map(drop);
        matches!(sent, Ok(()) | Err(Errno::ESRCH)).then_some(sent)
    }
}

#[cfg(target_os = "macos")]
impl Handle {
    /// `None` if the process has already exited, and when no descriptor is left.
    pub fn open(pid: Pid) -> Option<Self> {
        use nix::sys::event::{EvFlags, EventFilter, FilterFlag, KEvent, Kqueue};

        let (filter, exit) = (EventFilter::EVFILT_PROC, FilterFlag::NOTE_EXIT);
        let event = KEvent::new(pid.as_raw() as _, filter, EvFlags::EV_ADD, exit, 0, 0);
        let queue = Kqueue::new().ok()?;
        queue.kevent(&[event], &mut [], None).ok()?;
        Some(Self(queue.into()))
    }

    /// A kqueue cannot signal.
    pub fn send(&self, _: Signal) -> Option<nix::Result<()>> {
        None
    }
}
