//! Making the OS refuse threads and processes.

use nix::sys::resource::{Resource::RLIMIT_NPROC, getrlimit, rlim_t, setrlimit};
use nix::unistd::{ROOT, Uid, setresuid};

/// Root is exempt from the limit, so it becomes this user, who owns nothing.
const NOBODY: Uid = Uid::from_raw(65534);

/// While this lives, the OS refuses the calling process any new thread or child, with `EAGAIN`.
///
/// It changes the whole process, so use it only in a [`Case`](crate::Case). Linux only.
#[derive(Debug)]
#[must_use = "dropping it ends the refusals"]
pub struct NoNewThreads {
    soft: rlim_t,
    hard: rlim_t,
    was_root: bool,
}

impl NoNewThreads {
    /// Starts the refusals.
    ///
    /// # Panics
    ///
    /// If the process may not lower its own limit, or as root may not change its user.
    pub fn begin() -> Self {
        let (soft, hard) = getrlimit(RLIMIT_NPROC).expect("the limit can be read");
        let was_root = Uid::current().is_root();
        if was_root {
            setresuid(NOBODY, NOBODY, ROOT).expect("root can change its user");
        }
        setrlimit(RLIMIT_NPROC, 0, hard).expect("the limit can be lowered");
        Self {
            soft,
            hard,
            was_root,
        }
    }
}

impl Drop for NoNewThreads {
    fn drop(&mut self) {
        setrlimit(RLIMIT_NPROC, self.soft, self.hard).expect("the limit can be restored");
        if self.was_root {
            setresuid(ROOT, ROOT, ROOT).expect("the saved user is root");
        }
    }
}
