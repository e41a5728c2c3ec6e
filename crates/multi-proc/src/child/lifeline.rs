//! Making sure that a worker does not outlive its parent.

use crate::sys::{self, Handle};
use multi_core::backend::Failure;
use multi_runtime::{idle, spawn_daemon};
use std::time::Duration;

/// How often a worker looks at its parent where the OS cannot tell it.
const GLANCE: Duration = Duration::from_millis(200);

/// Puts this process at the head of a new process group, which its descendants then join.
pub(crate) fn lead_group() -> Result<(), Failure> {
    multi_runtime::worker_group::lead().map_err(|error| {
        Failure::refused("cannot make a process group for `kill_descendants`", &error)
    })
}

/// Has this process killed when `parent` dies, with its whole process group if it `leads` one.
///
/// `by_thread` says that the thread which started it waits for it, so that the OS may go by that.
pub(crate) fn die_with_parent(parent: i32, by_thread: bool, leads: bool) -> Result<(), Failure> {
    let die_if_orphaned = move || {
        // SAFETY: the calls take no pointer. A parent in another pid namespace shows as 0.
        unsafe {
            if ![parent, 0].contains(&libc::getppid()) {
                libc::kill(
                    if leads {
                        -libc::getpid()
                    } else {
                        libc::getpid()
                    },
                    libc::SIGKILL,
                );
            }
        }
    };
    if by_thread && !leads && sys::die_with_forking_thread() {
        die_if_orphaned();
        return Ok(());
    }
    let watch = move || {
        let mut handle = Handle::open(parent);
        loop {
            die_if_orphaned();
            // A task may close the descriptor, so it is trusted once.
            let once = std::mem::ManuallyDrop::new(handle.take());
            let sleep = || {
                once.as_ref()
                    .map_or_else(|| std::thread::sleep(GLANCE), |handle| handle.wait(None))
            };
            // SAFETY: no lock is held, and this only sleeps.
            unsafe { idle(sleep) };
        }
    };
    let refused =
        "the OS refused the thread that watches the parent; raise the limit on threads or memory";
    spawn_daemon("multi-lifeline", watch).map_err(|error| Failure::refused(refused, &error))
}
