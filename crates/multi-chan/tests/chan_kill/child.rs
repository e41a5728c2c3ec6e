//! Forked children, and the signals that the tests send them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

/// A child that has not been reaped, so its pid is still its own. Dropping it kills and reaps it.
pub struct Child(libc::pid_t);

impl Child {
    pub fn fork(work: impl FnOnce()) -> Self {
        // SAFETY: a case has no other threads, and the child leaves only through `_exit`.
        unsafe {
            let pid = libc::fork();
            assert!(pid >= 0, "fork: {}", io::Error::last_os_error());
            if pid == 0 {
                // Ctrl-C ends only the case's own process, and its children would send for ever.
                #[cfg(target_os = "linux")]
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong);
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

/// As the test kit's, but it looks often enough for thousands of rounds.
#[track_caller]
pub fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    let limit = multi_testkit::scaled(Duration::from_secs(15));
    while !done() {
        assert!(start.elapsed() < limit, "hung: waited for {what}");
        thread::sleep(Duration::from_micros(50));
    }
}
