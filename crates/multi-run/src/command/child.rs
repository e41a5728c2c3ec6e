//! A child process, and the rule for when its pid may be used.
//!
//! A pid, and the process group named after it, are ours until the child is reaped. So reaping
//! comes last, and each use first checks that the host program has not done it.

use super::sys::{self, Handle, Target};
use nix::errno::Errno;
use nix::sys::signal::{SIGCONT, SIGKILL, SIGTERM, Signal, kill, killpg};
use nix::unistd::Pid;
use std::os::fd::{AsFd, BorrowedFd};
use std::process::{self, ExitStatus};
use std::{io, mem};

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    Zombie,
    /// By us or by the host program. The pid may be another process's now.
    Reaped,
}

/// Dropping it kills it with its group, and reaps it, unless [`reap`](Self::reap) was called.
pub(super) struct Child {
    process: process::Child,
    pid: Pid,
    handle: Option<Handle>,
    state: State,
}

impl Child {
    pub fn new(process: process::Child) -> Self {
        let pid = Pid::from_raw(process.id().cast_signed());
        let mut child = Self {
            process,
            pid,
            handle: None,
            state: State::Running,
        };
        // The handle is known to be this child's only if the pid is still ours afterwards.
        child.handle = Handle::open(pid).filter(|_| child.refresh() != State::Reaped);
        child
    }

    /// A descriptor that is readable once the child has exited, if the OS has one.
    pub fn exit_fd(&self) -> Option<BorrowedFd<'_>> {
        self.handle.as_ref().map(AsFd::as_fd)
    }

    pub fn has_exited(&mut self) -> bool {
        self.refresh() != State::Running
    }

    /// Whether a process that can be signalled still runs in the group named after the child.
    pub fn group_is_running(&mut self) -> bool {
        self.send(Target::Group, None).is_ok() && sys::group_is_running(self.pid)
    }

    /// Asks the child's group to end, or the child alone if it leads none.
    pub fn terminate(&mut self) {
        // A stopped process handles no signal until it is continued.
        for signal in [SIGTERM, SIGCONT] {
            // Never both: many programs take a second SIGTERM as an order to skip their clean-up.
            let _ = self
                .send(Target::Group, Some(signal))
                .or_else(|_| self.send(Target::Process, Some(signal)));
        }
    }

    /// Takes the status of a child that has exited, and leaves its group alone.
    pub fn reap(mut self) -> io::Result<ExitStatus> {
        self.handle = None;
        self.wait().ok_or_else(|| {
            io::Error::other(
                "this program ignores SIGCHLD or reaps every child; \
                 leave SIGCHLD at its default, and wait for children by pid",
            )
        })
    }

    fn wait(&mut self) -> Option<ExitStatus> {
        let is_ours = self.refresh() != State::Reaped;
        self.state = State::Reaped;
        is_ours.then(|| self.process.wait().ok())?
    }

    fn send(&mut self, target: Target, signal: Option<Signal>) -> nix::Result<()> {
        if let Some(sent) = self.handle.as_ref().and_then(|it| it.send(target, signal)) {
            return sent;
        }
        match (self.refresh(), target) {
            (State::Reaped, _) => Err(Errno::ESRCH),
            (_, Target::Process) => kill(self.pid, signal),
            (_, Target::Group) => killpg(self.pid, signal),
        }
    }

    fn refresh(&mut self) -> State {
        if self.state != State::Reaped {
            self.state = match (self.state, is_zombie(self.pid)) {
                (_, Ok(true)) => State::Zombie,
                (State::Running, Ok(false)) => State::Running,
                // A zombie that runs again is another child with the same pid.
                _ => State::Reaped,
            };
        }
        self.state
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // The child itself may have moved to another group.
        for target in [Target::Group, Target::Process] {
            let _ = self.send(target, Some(SIGKILL));
        }
        self.wait();
    }
}

/// Fails if `pid` is no child of this process. `nix` has no `waitid` for macOS, and on Linux its
/// own fails for a child that a real-time signal has killed.
fn is_zombie(pid: Pid) -> nix::Result<bool> {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: zeros are a valid `siginfo_t`.
    let mut info: libc::siginfo_t = unsafe { mem::zeroed() };
    // SAFETY: the call writes only to `info`.
    Errno::result(unsafe { libc::waitid(libc::P_PID, pid.as_raw() as _, &mut info, flags) })?;
    Ok(matches!(
        info.si_code,
        libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED
    ))
}
