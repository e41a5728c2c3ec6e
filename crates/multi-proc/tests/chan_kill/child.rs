//! Forked children, and the signals that the tests send them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

/// No process of these tests lives longer, in seconds.
pub const WATCHDOG: u32 = 120;

/// A child that has not been reaped, so its pid is still its own. Dropping it kills and reaps it.
pub struct Child(libc::pid_t);

impl Child {
    pub fn fork(work: impl FnOnce()) -> Self {
        // SAFETY: this program never starts a thread, and the child leaves only through `_exit`.
        unsafe {
            let pid = libc::fork();
            assert!(pid >= 0, "fork: {}", io::Error::last_os_error());
            if pid == 0 {
                libc::alarm(WATCHDOG);
                let failed = catch_unwind(AssertUnwindSafe(work)).is_err();
                libc::_exit(failed.into());
            }
            Self(pid)
        }
    }

    fn signal(&self, signal: i32) {
        // SAFETY: the pid is that of our own child.
        unsafe { libc::kill(self.0, signal) };
    }

    /// Waits for one of `events` without reaping, and gives its code and status.
    fn observe(&self, events: i32) -> (i32, i32) {
        // SAFETY: all zeros is a valid `siginfo_t`, which `waitid` then fills for a child.
        unsafe {
            let mut info: libc::siginfo_t = mem::zeroed();
            let flags = events | libc::WNOWAIT;
            assert_eq!(libc::waitid(libc::P_PID, self.0 as _, &mut info, flags), 0);
            (info.si_code, info.si_status())
        }
    }

    /// Leaves it a zombie. It must not have ended by itself.
    pub fn kill(&self) {
        self.signal(libc::SIGKILL);
        let end = self.observe(libc::WEXITED);
        assert_eq!(end, (libc::CLD_KILLED, libc::SIGKILL), "a child failed");
    }

    pub fn stop(&self) {
        self.signal(libc::SIGSTOP);
        let (code, _) = self.observe(libc::WSTOPPED | libc::WEXITED);
        assert_eq!(code, libc::CLD_STOPPED, "a child failed");
    }

    pub fn resume(&self) {
        self.signal(libc::SIGCONT);
    }

    pub fn join(self) {
        assert_eq!(
            self.observe(libc::WEXITED),
            (libc::CLD_EXITED, 0),
            "a child failed"
        );
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        // SAFETY: the pid is that of our own child, and no status is asked for.
        unsafe { libc::waitpid(self.0, std::ptr::null_mut(), 0) };
    }
}

/// Polls until `done`, and fails the test if that takes long.
#[track_caller]
pub fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed().as_secs() < 15, "hung: waited for {what}");
        thread::sleep(Duration::from_micros(50));
    }
}
