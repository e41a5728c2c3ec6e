//! Waiting for processes and descriptors.

use multi_runtime::idle;
use nix::errno::Errno;
use std::os::fd::RawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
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

/// What is known of a child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Running,
    Reaped(ExitStatus),
    /// It has been reaped elsewhere, and its status is not known.
    Lost,
}

impl State {
    /// The state after [`waitid`] has given this answer.
    pub fn of(ended: Option<(i32, ExitStatus)>) -> Self {
        ended.map_or(Self::Running, |(_, status)| Self::Reaped(status))
    }

    pub fn exit(self) -> Option<Exit> {
        match self {
            Self::Running => None,
            Self::Reaped(status) => status
                .code()
                .map(Exit::Code)
                .or(status.signal().map(Exit::Signal)),
            Self::Lost => Some(Exit::Unknown),
        }
    }
}

/// The flags with which [`waitid`] neither blocks nor reaps.
pub(crate) const PEEK: i32 = libc::WNOHANG | libc::WNOWAIT;

/// The pid and the status of a child that has ended.
///
/// `nix` lacks this call on macOS. On Linux it loses the status of a child that a real-time signal
/// has killed.
pub(crate) fn waitid(
    kind: libc::idtype_t,
    id: i32,
    flags: i32,
) -> nix::Result<Option<(i32, ExitStatus)>> {
    const DUMPED_CORE: i32 = 0x80;
    // SAFETY: all zeros is a valid `siginfo_t`.
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    // SAFETY: the call writes only to `info`.
    Errno::result(unsafe { libc::waitid(kind, id as _, &mut info, flags | libc::WEXITED) })?;
    // SAFETY: the call has filled in these fields, or has left the zeros.
    let (pid, number) = unsafe { (info.si_pid(), info.si_status()) };
    let status = match info.si_code {
        libc::CLD_EXITED => (number & 0xff) << 8,
        libc::CLD_KILLED => number,
        libc::CLD_DUMPED => number | DUMPED_CORE,
        // No child has ended. A tracer is also told of a stop, without asking.
        _ => return Ok(None),
    };
    Ok(Some((pid, ExitStatus::from_raw(status))))
}

/// Blocks until one of `fds` is readable or closed, for at most `timeout`, and gives the keys of
/// those that are. It may return early.
pub fn try_poll<K: Copy>(fds: &[(K, RawFd)], timeout: Option<Duration>) -> nix::Result<Vec<K>> {
    let (ready, result) = poll_with(fds, |entries| poll_entries(entries, timeout));
    result.map(|()| ready)
}

/// As [`try_poll`], for descriptors that their owners may close meanwhile. If the OS refuses the
/// call, this pauses and reports all of them. So the caller must not block on one that is reported.
pub fn poll<K: Copy>(fds: &[(K, RawFd)], timeout: Option<Duration>) -> Vec<K> {
    poll_with(fds, |entries| poll_or_pause(entries, timeout)).0
}

/// As [`poll`], for a thread that lets forks happen meanwhile.
///
/// # Safety
///
/// The caller must hold no lock, and have no shared data half-changed.
pub unsafe fn poll_idly<K: Copy>(fds: &[(K, RawFd)], timeout: Option<Duration>) -> Vec<K> {
    // SAFETY: the caller vouches for the locks, and `poll_or_pause` only blocks.
    poll_with(fds, |entries| unsafe {
        idle(|| poll_or_pause(entries, timeout))
    })
    .0
}

/// As [`poll_idly`], and it also wakes when one of `writable` has room. It gives those of `readable`
/// that are ready.
///
/// # Safety
///
/// As there.
pub unsafe fn poll_both_idly(
    readable: &[RawFd],
    writable: &[RawFd],
    timeout: Option<Duration>,
) -> Vec<RawFd> {
    let mut entries = Vec::from_iter(readable.iter().chain(writable).map(|&fd| entry(fd)));
    for entry in &mut entries[readable.len()..] {
        entry.events = libc::POLLOUT;
    }
    // SAFETY: the caller vouches for the locks, and `poll_or_pause` only blocks.
    unsafe { idle(|| poll_or_pause(&mut entries, timeout)) };
    let ready = entries[..readable.len()]
        .iter()
        .filter(|it| it.revents != 0);
    ready.map(|it| it.fd).collect()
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
    // SAFETY: the caller vouches for the locks, and `poll_or_pause` only blocks.
    unsafe { idle(|| poll_or_pause(entries, timeout)) };
    entries.iter().any(|entry| entry.revents != 0)
}

fn entry(fd: RawFd) -> libc::pollfd {
    libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    }
}

fn poll_with<K: Copy, R>(
    fds: &[(K, RawFd)],
    wait: impl FnOnce(&mut [libc::pollfd]) -> R,
) -> (Vec<K>, R) {
    let mut entries: Vec<_> = fds.iter().map(|&(_, fd)| entry(fd)).collect();
    let result = wait(&mut entries);
    let ready = fds.iter().zip(entries).filter(|(_, it)| it.revents != 0);
    (ready.map(|(&(key, _), _)| key).collect(), result)
}

/// `poll` fails if, say, there are more entries than the limit on descriptors now allows.
fn poll_or_pause(entries: &mut [libc::pollfd], timeout: Option<Duration>) {
    if poll_entries(entries, timeout).is_err() {
        std::thread::sleep(Duration::from_millis(1));
        for entry in entries {
            entry.revents = libc::POLLERR;
        }
    }
}

fn poll_entries(entries: &mut [libc::pollfd], timeout: Option<Duration>) -> nix::Result<()> {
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
    let result = {
        let millis = timeout.map_or(-1, |it| it.as_nanos().div_ceil(1_000_000) as i32);
        // SAFETY: there are that many entries.
        unsafe { libc::poll(first, count, millis) }
    };
    match Errno::result(result) {
        Ok(_) | Err(Errno::EINTR) => Ok(()),
        Err(error) => Err(error),
    }
}
