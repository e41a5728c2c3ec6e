//! A child process of ours, from its start until it is reaped.

use super::pidfd;
use super::wait::{Exit, waitid};
use multi_runtime::{PerProcess, idle, offload};
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Descriptors are the host program's to spend. Children past this many are known by pid alone,
/// which leaves a few of the promised 64 for pools' own.
const BUDGET: usize = 52;
/// None is kept whose number is this close to the limit.
const RESERVE: u64 = 16;
static SPENT: PerProcess<AtomicUsize> = PerProcess::new();

/// A descriptor that becomes ready when a process ends.
#[derive(Debug)]
struct Handle {
    fd: OwnedFd,
    /// Otherwise it is a socket whose other end the process holds.
    is_pidfd: bool,
}

impl Handle {
    fn open(pid: Pid, socket: Option<OwnedFd>) -> Option<Self> {
        let spent = SPENT.get();
        (spent.load(Relaxed) < BUDGET).then_some(())?;
        let pidfd = pidfd::open(pid.as_raw());
        let (is_pidfd, fd) = (pidfd.is_some(), pidfd.or(socket)?);
        let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE).ok()?;
        (fd.as_raw_fd() as u64 + RESERVE < limit).then(|| {
            spent.fetch_add(1, Relaxed);
            Self { fd, is_pidfd }
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        SPENT.get().fetch_sub(1, Relaxed);
    }
}

/// Only this one pid is ever waited for or signalled, and never once it has been reaped.
///
/// If it is dropped before that, a thread reaps it whenever it ends.
#[derive(Debug)]
pub struct Process {
    pid: Pid,
    handle: Option<Handle>,
    exit: Option<Exit>,
}

impl Process {
    /// Takes charge of the child `pid`. `socket` stands in for a pidfd, if the child holds its other
    /// end.
    pub fn adopt(pid: Pid, socket: Option<OwnedFd>) -> Self {
        Self {
            pid,
            handle: Handle::open(pid, socket),
            exit: None,
        }
    }

    /// Its pid, which may be another process's once it has been reaped.
    pub fn pid(&self) -> i32 {
        self.pid.as_raw()
    }

    /// A descriptor to poll for its end.
    pub fn handle(&self) -> Option<RawFd> {
        self.handle.as_ref().map(|handle| handle.fd.as_raw_fd())
    }

    /// A descriptor that is sure to tell of its end. A socket does not if a descendant holds it.
    pub fn pidfd(&self) -> Option<BorrowedFd<'_>> {
        let handle = self.handle.as_ref().filter(|handle| handle.is_pidfd);
        handle.map(|handle| handle.fd.as_fd())
    }

    fn wait(&self) -> Option<Exit> {
        let flags = libc::WNOHANG;
        let by_pid = || match waitid(libc::P_PID, self.pid(), flags) {
            Ok(ended) => ended.map(|(_, exit)| exit),
            Err(_) => Some(Exit::Unknown),
        };
        let by_pidfd = self.pidfd().and_then(|fd| pidfd::wait(fd, flags).ok());
        by_pidfd.unwrap_or_else(by_pid)
    }

    /// Reaps the process if it has ended.
    pub fn try_reap(&mut self) -> Option<Exit> {
        if self.exit.is_none() {
            self.exit = self.wait();
        }
        self.exit
    }

    /// Frees the descriptor of one that has been reaped.
    pub fn close(&mut self) {
        self.handle.take_if(|_| self.exit.is_some());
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
        let by_pidfd = self.pidfd().map(|fd| pidfd::kill(fd, signal));
        let by_pidfd = by_pidfd.filter(|sent| matches!(sent, Ok(()) | Err(Errno::ESRCH)));
        match by_pidfd.unwrap_or_else(|| kill(self.pid, signal)) {
            Err(Errno::ESRCH) => Ok(false),
            sent => sent.map(|()| true),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.try_reap().is_none() {
            let pid = self.pid();
            // SAFETY: no lock is held, and this only sleeps.
            let reap = move || unsafe { idle(|| waitid(libc::P_PID, pid, 0)) };
            offload(move |refusal| _ = refusal.is_none().then(reap));
        }
    }
}

/// The pid of some child that has ended and not been reaped, which may be the host program's.
pub fn any_zombie() -> Option<i32> {
    let found = waitid(libc::P_ALL, 0, libc::WNOHANG | libc::WNOWAIT);
    found.ok()?.map(|(pid, _)| pid)
}
