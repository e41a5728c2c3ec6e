//! A child process, from its start until it is reaped.

use crate::wait::{Exit, PEEK, State, waitid};
use crate::{Allowance, pidfd};
use multi_runtime::{idle, offload};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::process::ExitStatus;

/// A descriptor that becomes ready when a process ends.
#[derive(Debug)]
struct Handle {
    fd: OwnedFd,
    /// Otherwise it is a kqueue, or a socket whose other end the process holds.
    is_pidfd: bool,
    /// A command's needs none.
    _allowance: Option<Allowance>,
}

impl Handle {
    fn open(pid: Pid, fallback: Option<OwnedFd>) -> Option<Self> {
        let pidfd = pidfd::open(pid.as_raw()).ok();
        Some(Self {
            is_pidfd: pidfd.is_some(),
            fd: pidfd.or(fallback)?,
            _allowance: None,
        })
    }

    fn open_if_allowed(pid: Pid, socket: Option<OwnedFd>) -> Option<Self> {
        let handle = Allowance::may_have_handle().then(|| Self::open(pid, socket))??;
        Some(Self {
            _allowance: Some(Allowance::for_handle(&handle.fd)?),
            ..handle
        })
    }
}

/// A kqueue that becomes readable when `pid` exits. `None` if it has exited already.
#[cfg(target_os = "macos")]
fn exit_queue(pid: Pid) -> Option<OwnedFd> {
    use nix::sys::event::{EvFlags, EventFilter, FilterFlag, KEvent, Kqueue};

    let (filter, exit) = (EventFilter::EVFILT_PROC, FilterFlag::NOTE_EXIT);
    let event = KEvent::new(pid.as_raw() as _, filter, EvFlags::EV_ADD, exit, 0, 0);
    let queue = Kqueue::new().ok()?;
    queue.kevent(&[event], &mut [], None).ok()?;
    Some(queue.into())
}

#[cfg(not(target_os = "macos"))]
fn exit_queue(_: Pid) -> Option<OwnedFd> {
    None
}

/// A worker or a command. Only this one pid is waited for or signalled, and never after it has
/// been reaped, whether by this value or by the host program.
///
/// If the value is dropped while the process runs, a thread reaps the process when it ends.
#[derive(Debug)]
pub struct Child {
    pid: Pid,
    handle: Option<Handle>,
    state: State,
}

impl Child {
    /// Takes charge of the worker `pid`. Without pidfds, `socket` serves as its handle; the worker
    /// must hold the other end. Past the [`Allowance`] it is known by its pid alone.
    pub fn adopt(pid: Pid, socket: Option<OwnedFd>) -> Self {
        Self::with_handle(pid, Handle::open_if_allowed(pid, socket))
    }

    /// Takes charge of a command. It gets a handle however many workers have one, since its caller
    /// has nothing else to sleep on.
    pub fn adopt_command(command: std::process::Child) -> Self {
        let pid = Pid::from_raw(command.id().cast_signed());
        Self::with_handle(pid, Handle::open(pid, exit_queue(pid)))
    }

    fn with_handle(pid: Pid, handle: Option<Handle>) -> Self {
        // If the host program has reaped it already, the handle could be another process's.
        let (handle, state) = match waitid(libc::P_PID, pid.as_raw(), PEEK) {
            Ok(_) => (handle, State::Running),
            Err(_) => (None, State::Lost),
        };
        Self { pid, handle, state }
    }

    /// Its pid, which may be another process's once it has been reaped.
    pub fn pid(&self) -> i32 {
        self.pid.as_raw()
    }

    /// A descriptor to poll for its end.
    pub fn handle(&self) -> Option<RawFd> {
        self.handle.as_ref().map(|handle| handle.fd.as_raw_fd())
    }

    /// Its handle, if that is a pidfd. Unlike a socket, which a descendant may hold open, a pidfd
    /// always reports the end.
    pub fn pidfd(&self) -> Option<BorrowedFd<'_>> {
        let handle = self.handle.as_ref().filter(|handle| handle.is_pidfd);
        handle.map(|handle| handle.fd.as_fd())
    }

    /// Reaps the process if it has ended.
    pub fn try_reap(&mut self) -> Option<Exit> {
        if self.state == State::Running {
            self.state = try_reap(self.pid(), self.pidfd());
        }
        self.state.exit()
    }

    /// Blocks until the process has ended, and reaps it. `None` if its status is lost.
    pub fn wait(mut self) -> Option<ExitStatus> {
        while self.try_reap().is_none() {
            let _ = waitid(libc::P_PID, self.pid(), libc::WNOWAIT);
        }
        match self.state {
            State::Reaped(status) => Some(status),
            State::Running | State::Lost => None,
        }
    }

    /// Closes the handle, if the process has been reaped.
    pub fn close(&mut self) {
        self.handle.take_if(|_| self.state != State::Running);
    }

    /// Sends `signal`, and says whether the process was still there to get it.
    ///
    /// # Errors
    ///
    /// This process may no longer signal it.
    pub fn kill(&mut self, signal: Signal) -> nix::Result<bool> {
        if self.try_reap().is_some() {
            return Ok(false);
        }
        let by_pidfd = self.pidfd().map(|fd| pidfd::kill(fd, Some(signal)));
        let by_pidfd = by_pidfd.filter(|sent| matches!(sent, Ok(()) | Err(Errno::ESRCH)));
        match by_pidfd.unwrap_or_else(|| kill(self.pid, signal)) {
            Err(Errno::ESRCH) => Ok(false),
            sent => sent.map(|()| true),
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.try_reap().is_none() {
            let pid = self.pid();
            // SAFETY: no lock is held, and this only sleeps.
            let reap = move || unsafe { idle(|| waitid(libc::P_PID, pid, 0)) };
            offload(move |refusal| _ = refusal.is_none().then(reap));
        }
    }
}

/// Reaps `pid` if it has ended as a child of this process, through its pidfd if the kernel can.
pub(crate) fn try_reap(pid: i32, pidfd: Option<BorrowedFd<'_>>) -> State {
    if let Some(Ok(state)) = pidfd.map(pidfd::try_reap) {
        return state;
    }
    waitid(libc::P_PID, pid, libc::WNOHANG).map_or(State::Lost, State::of)
}

/// The pid of some child that has ended and not been reaped, which may be the host program's.
pub fn any_zombie() -> Option<i32> {
    waitid(libc::P_ALL, 0, PEEK).ok()?.map(|(pid, _)| pid)
}
