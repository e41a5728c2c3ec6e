//! A child process of ours, from its start until it is reaped.

use crate::sys::{self, Exit, Handle};
use multi_core::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

/// Only this one pid is ever waited for or signalled, and never once it has been reaped.
///
/// Dropping it kills the process, and blocks until that is gone.
#[derive(Debug)]
pub(crate) struct Process {
    pid: i32,
    handle: Option<Arc<Handle>>,
    /// Whether it leads a process group, which ends with it.
    leads: bool,
    exit: Option<Exit>,
}

impl Process {
    /// Takes charge of the child `pid`. With `leads` it is given a process group of its own.
    pub fn adopt(pid: i32, leads: bool) -> Self {
        if leads {
            // SAFETY: the call takes no pointer. The child makes it too, and reports a refusal.
            unsafe { libc::setpgid(pid, pid) };
        }
        Self {
            pid,
            handle: Handle::open(pid).map(Arc::new),
            leads,
            exit: None,
        }
    }

    pub fn handle(&self) -> Option<&Arc<Handle>> {
        self.handle.as_ref()
    }

    fn look(&self, keep: bool) -> Option<Exit> {
        let by_handle = self
            .handle
            .as_ref()
            .and_then(|handle| handle.look_for_exit(keep).ok());
        by_handle.unwrap_or_else(|| {
            sys::look_for_exit(libc::P_PID, self.pid, keep).unwrap_or(Some(Exit::Unknown))
        })
    }

    /// Reaps the process if it has ended.
    pub fn try_reap(&mut self) -> Option<Exit> {
        if self.exit.is_none() {
            self.exit = self.look(self.leads);
            if self.leads && self.exit.is_some() {
                // SAFETY: the call takes no pointer. The unreaped leader keeps the id from reuse.
                unsafe { libc::killpg(self.pid, libc::SIGKILL) };
                self.look(false);
            }
        }
        self.exit
    }

    pub fn kill(&mut self) {
        if self.try_reap().is_none()
            && self
                .handle
                .as_ref()
                .is_none_or(|handle| handle.kill().is_err())
        {
            // SAFETY: the call takes no pointer, and the pid has just been seen to be our child's.
            unsafe { libc::kill(self.pid, libc::SIGKILL) };
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        while self.try_reap().is_none() {
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

impl Exit {
    /// What this end means for a task that had no result yet.
    pub fn describe(self) -> (ErrorKind, String) {
        match self {
            Self::Signal(signal) => (ErrorKind::Crashed { signal }, format!("killed by {}", signal_name(signal))),
            Self::Code(code) => (ErrorKind::Exited { code }, format!("exited with code {code} before it had a result")),
            Self::Unknown => (
                ErrorKind::Crashed { signal: 0 },
                "died without a result; to learn how, the program must not ignore SIGCHLD or reap every child".to_owned(),
            ),
        }
    }
}

fn signal_name(signal: i32) -> String {
    macro_rules! names {
        ($($name:ident)*) => { [$((libc::$name, stringify!($name))),*] };
    }
    let known = names!(
        SIGHUP SIGINT SIGQUIT SIGILL SIGTRAP SIGABRT SIGBUS SIGFPE SIGKILL SIGUSR1 SIGSEGV SIGUSR2
        SIGPIPE SIGALRM SIGTERM SIGXCPU SIGXFSZ SIGVTALRM SIGPROF SIGIO SIGSYS
    );
    let name = known.iter().find(|&&(number, _)| number == signal);
    name.map_or_else(|| format!("signal {signal}"), |&(_, name)| name.to_owned())
}
