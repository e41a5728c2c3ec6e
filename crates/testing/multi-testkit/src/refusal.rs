//! Making the OS refuse threads and processes.

use std::io;

/// Root is exempt from the limit, so it becomes this user, who owns nothing.
const NOBODY: libc::uid_t = 65534;

/// While this lives, the OS refuses the calling process any new thread or child, with `EAGAIN`.
///
/// It changes the whole process, so use it only in a [`Case`](crate::Case). Linux only.
#[derive(Debug)]
#[must_use = "dropping it ends the refusals"]
pub struct NoNewThreads {
    before: libc::rlimit,
    was_root: bool,
}

#[track_caller]
fn succeed(code: i32) {
    assert!(code == 0, "{}", io::Error::last_os_error());
}

impl NoNewThreads {
    /// Starts the refusals.
    ///
    /// # Panics
    ///
    /// If the process may not lower its own limit, or as root may not change its user.
    pub fn begin() -> Self {
        let mut before = libc::rlimit {
            rlim_cur: 0,
            rlim_max: 0,
        };
        // SAFETY: the calls reach no memory but the limits that they are given.
        unsafe {
            succeed(libc::getrlimit(libc::RLIMIT_NPROC, &mut before));
            let was_root = libc::getuid() == 0;
            if was_root {
                succeed(libc::setresuid(NOBODY, NOBODY, 0));
            }
            let none = libc::rlimit {
                rlim_cur: 0,
                ..before
            };
            succeed(libc::setrlimit(libc::RLIMIT_NPROC, &none));
            Self { before, was_root }
        }
    }
}

impl Drop for NoNewThreads {
    fn drop(&mut self) {
        // SAFETY: as in `begin`.
        unsafe {
            succeed(libc::setrlimit(libc::RLIMIT_NPROC, &self.before));
            if self.was_root {
                succeed(libc::setresuid(0, 0, 0));
            }
        }
    }
}
