//! Waiting for processes and descriptors.

use multi_runtime::idle;
use nix::errno::Errno;
use std::os::fd::RawFd;
use std::time::Duration;

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// This signal killed it.
    Signal(i32),
    /// It exited with this code.
    Code(i32),
    /// The host program reaped it, or has the OS do that.
    Unknown,
}

/// `waitid`: the pid and the end of a child that has ended.
///
/// `nix` lacks it on macOS, and elsewhere loses the end of a child that a real-time signal killed.
pub(super) fn waitid(
    kind: libc::idtype_t,
    id: i32,
    flags: i32,
) -> nix::Result<Option<(i32, Exit)>> {
    // SAFETY: all zeros is a valid `siginfo_t`, and `waitid` fills in the fields that are read.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        Errno::result(libc::waitid(
            kind,
            id as libc::id_t,
            &mut info,
            flags | libc::WEXITED,
        ))?;
        Ok(match (info.si_pid(), info.si_code) {
            (0, _) => None,
            (pid, libc::CLD_EXITED) => Some((pid, Exit::Code(info.si_status()))),
            (pid, libc::CLD_KILLED | libc::CLD_DUMPED) => {
                Some((pid, Exit::Signal(info.si_status())))
            }
            // A stop, which is reported unasked to a tracer.
            _ => None,
        })
    }
}

/// Blocks until one of `fds` is readable or closed, for at most `timeout`, and says which are. It
/// may return early.
///
/// They are bare numbers, which `nix` does not take, because their owners may close them meanwhile.
/// So an answer is only a reason to look.
pub fn poll(fds: &[RawFd], timeout: Option<Duration>) -> Vec<bool> {
    poll_with(fds, |entries| poll_entries(entries, timeout))
}

/// As [`poll`], for a thread that lets forks happen meanwhile.
///
/// # Safety
///
/// The caller must hold no lock, and have no shared data half-changed.
pub unsafe fn poll_idly(fds: &[RawFd], timeout: Option<Duration>) -> Vec<bool> {
    // SAFETY: the caller vouches for the locks, and `poll_entries` only blocks.
    poll_with(fds, |entries| unsafe {
        idle(|| poll_entries(entries, timeout))
    })
}

/// As [`poll_idly`], with no allocation. It says whether any is ready.
///
/// # Safety
///
/// As there.
pub unsafe fn any_ready_idly(fds: [Option<RawFd>; 2], timeout: Option<Duration>) -> bool {
    // Even unused entries count against the limit on descriptors, which a task may set to zero.
    let mut entries = [fds[0].or(fds[1]), fds[1]].map(|fd| entry(fd.unwrap_or(-1)));
    let entries = &mut entries[..fds.iter().flatten().count()];
    // SAFETY: the caller vouches for the locks, and `poll_entries` only blocks.
    unsafe { idle(|| poll_entries(entries, timeout)) };
    entries.iter().any(|entry| entry.revents != 0)
}

fn entry(fd: RawFd) -> libc::pollfd {
    libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    }
}

fn poll_with(fds: &[RawFd], wait: impl FnOnce(&mut [libc::pollfd])) -> Vec<bool> {
    let mut entries: Vec<_> = fds.iter().copied().map(entry).collect();
    wait(&mut entries);
    entries.iter().map(|entry| entry.revents != 0).collect()
}

fn poll_entries(entries: &mut [libc::pollfd], timeout: Option<Duration>) {
    let (first, count) = (entries.as_mut_ptr(), entries.len() as libc::nfds_t);
    let timeout = timeout.map(|time| time.min(Duration::from_secs(86_400)));
    #[cfg(all(target_os = "linux", not(multi_portable)))]
    let result = {
        let time = timeout.map(nix::sys::time::TimeSpec::from);
        let time = time.as_ref().map_or(std::ptr::null(), |time| time.as_ref());
        // SAFETY: there are that many entries, and the other two pointers may be null.
        unsafe { libc::ppoll(first, count, time, std::ptr::null()) }
    };
    #[cfg(any(not(target_os = "linux"), multi_portable))]
    // SAFETY: there are that many entries.
    let result = unsafe {
        libc::poll(
            first,
            count,
            timeout.map_or(-1, |it| it.as_micros().div_ceil(1000) as i32),
        )
    };
    if Errno::result(result).is_err_and(|error| error != Errno::EINTR) {
        // There are more than the limit on descriptors now allows, say. All get a look, but slowly.
        std::thread::sleep(Duration::from_millis(1));
        entries
            .iter_mut()
            .for_each(|entry| entry.revents = libc::POLLERR);
    }
}
