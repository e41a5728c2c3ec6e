//! Making sure that a worker does not outlive its parent.

use crate::sys::{self, Socket};
use multi_core::backend::Failure;
use multi_runtime::{spawn_bare_daemon, worker_group};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getppid};
use std::os::fd::{AsFd, AsRawFd, IntoRawFd};
use std::sync::Arc;
use std::time::Duration;

/// How often a worker looks at its parent where the OS cannot tell it.
const GLANCE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Lifeline {
    pub parent: i32,
    /// Whether the worker leads a process group, which is to end with it.
    pub leads: bool,
}

impl Lifeline {
    /// Has this process killed when the parent dies, or when it closes a pool's `socket`, as it does
    /// by executing another program.
    pub fn hold(self, socket: Option<Arc<Socket>>) -> Result<(), Failure> {
        if self.leads {
            let refused = |error| {
                Failure::refused("cannot make a process group for `kill_descendants`", &error)
            };
            worker_group::lead().map_err(refused)?;
        }
        // A pool's tasks may change the user at any time, so there a thread watches too.
        if self.renew() && socket.is_none() {
            return Ok(());
        }
        let refused = "the OS refused the thread that watches the parent; raise the limit on threads or memory";
        // A task may close the descriptors, so they are never closed here, and trusted once.
        let pidfd = sys::open_pidfd(self.parent).map(IntoRawFd::into_raw_fd);
        let watch = move || self.watch(pidfd, socket.as_deref());
        spawn_bare_daemon(c"multi-lifeline", watch)
            .map_err(|error| Failure::refused(refused, &error))
    }

    /// Leaves it to the OS, if that can do it. A change of user makes the OS forget.
    pub fn renew(self) -> bool {
        let armed = !self.leads && sys::die_with_parent_thread();
        self.die_if_orphaned();
        armed
    }

    fn watch(self, pidfd: Option<i32>, socket: Option<&Socket>) {
        let mut fds = [pidfd, socket.map(|it| it.as_fd().as_raw_fd())];
        let mut timeout = pidfd.is_none().then_some(GLANCE);
        loop {
            self.die_if_orphaned();
            if socket.is_some_and(Socket::is_hung_up) {
                self.die();
            }
            // SAFETY: no lock is held, and nothing is shared.
            if unsafe { sys::any_ready_idly(fds, timeout) } {
                (fds, timeout) = ([None; 2], Some(GLANCE));
            }
        }
    }

    fn die_if_orphaned(self) {
        let now = getppid().as_raw();
        // A parent in another pid namespace shows as 0. On macOS a debugger that attaches becomes
        // the parent, and only process 1 adopts orphans.
        if ![self.parent, 0].contains(&now) && (cfg!(target_os = "linux") || now == 1) {
            self.die();
        }
    }

    fn die(self) {
        if self.leads {
            let _ = killpg(Pid::this(), Signal::SIGKILL);
        }
        let _ = kill(Pid::this(), Signal::SIGKILL);
    }
}
