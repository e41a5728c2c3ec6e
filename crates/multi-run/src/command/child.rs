//! A child process, and the rule for when its pid may be used.
//!
//! A pid is ours until the child is reaped. So reaping comes last, and each use first checks that
//! the host program has not done it.

use super::sys::Handle;
use multi_os::descendants::{Mark, Sweep};
use multi_runtime::{idle, offload};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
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

#[derive(Clone, Copy)]
pub(super) enum Ending {
    Code(i32),
    Signal(i32),
}

/// End it with [`reap`](Self::reap) or [`kill`](Self::kill).
pub(super) struct Child {
    process: process::Child,
    pid: Pid,
    mark: Mark,
    handle: Option<Handle>,
    state: State,
}

impl Child {
    pub fn new(process: process::Child, mark: Mark) -> Self {
        let pid = Pid::from_raw(process.id().cast_signed());
        let mut child = Self {
            process,
            pid,
            mark,
            handle: None,
            state: State::Running,
        };
        // The handle is known to be this child's only if the pid is still ours afterwards.
        child.handle = Handle::open(pid).filter(|_| child.refresh() != State::Reaped);
        // It has had the mark in its environment from the start. This one outlasts that.
        if child.state != State::Reaped {
            mark.set_limit(pid.as_raw());
        }
        child
    }

    /// A sweep of what it has started.
    pub fn descendants(&self) -> Sweep {
        let mut sweep = Sweep::default();
        sweep.add_limit(self.mark);
        sweep.add_variable(self.mark);
        sweep
    }

    /// Has `sweep` take in its children, and leave the child itself alone.
    pub fn show_children(&mut self, sweep: &mut Sweep) {
        if self.refresh() != State::Reaped {
            sweep.add_children(self.pid.as_raw(), None);
        }
    }

    /// A descriptor that is readable once the child has exited, if the OS has one.
    pub fn exit_fd(&self) -> Option<BorrowedFd<'_>> {
        self.handle.as_ref().map(AsFd::as_fd)
    }

    pub fn has_exited(&mut self) -> bool {
        self.refresh() != State::Running
    }

    /// How it has ended, unless it runs or has been reaped.
    pub fn peek(&mut self) -> Option<Ending> {
        (self.refresh() == State::Zombie).then(|| ending(self.pid).ok())??
    }

    /// Takes the status of a child that has exited, and leaves its descendants alone.
    pub fn reap(mut self) -> io::Result<ExitStatus> {
        let is_ours = self.refresh() != State::Reaped;
        let status = is_ours.then(|| self.process.wait().ok()).flatten();
        status.ok_or_else(|| {
            io::Error::other(
                "this program ignores SIGCHLD or reaps every child; \
                 leave SIGCHLD at its default, and wait for children by pid",
            )
        })
    }

    /// Kills and reaps it. If the OS refuses that, a thread reaps it whenever it ends.
    pub fn kill(mut self) -> nix::Result<()> {
        match self.send(Signal::SIGKILL) {
            Err(Errno::EPERM) if !self.has_exited() => {
                offload(move |refusal| {
                    // SAFETY: no lock is held, and this only sleeps.
                    refusal
                        .is_none()
                        .then(|| unsafe { idle(|| self.process.wait()) });
                });
                Err(Errno::EPERM)
            }
            _ => {
                drop(self.reap());
                Ok(())
            }
        }
    }

    pub fn send(&mut self, signal: Signal) -> nix::Result<()> {
        match self.handle.as_ref().and_then(|it| it.send(signal)) {
            Some(sent) => sent,
            None if self.refresh() == State::Reaped => Err(Errno::ESRCH),
            None => kill(self.pid, signal),
        }
    }

    fn refresh(&mut self) -> State {
        if self.state != State::Reaped {
            self.state = match (self.state, ending(self.pid)) {
                (_, Ok(Some(_))) => State::Zombie,
                (State::Running, Ok(None)) => State::Running,
                // A zombie that runs again is another child with the same pid.
                _ => State::Reaped,
            };
        }
        self.state
    }
}

/// Fails if `pid` is no child of this process. `nix` has no `waitid` for macOS, and on Linux its
/// own fails for a child that a real-time signal has killed.
fn ending(pid: Pid) -> nix::Result<Option<Ending>> {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: zeros are a valid `siginfo_t`.
    let mut info: libc::siginfo_t = unsafe { mem::zeroed() };
    // SAFETY: the call writes only to `info`.
    Errno::result(unsafe { libc::waitid(libc::P_PID, pid.as_raw() as _, &mut info, flags) })?;
    // SAFETY: the call has filled it in, or has left the zeros.
    let number = unsafe { info.si_status() };
    Ok(match info.si_code {
        libc::CLD_EXITED => Some(Ending::Code(number)),
        libc::CLD_KILLED | libc::CLD_DUMPED => Some(Ending::Signal(number)),
        _ => None,
    })
}
