//! Descriptors that a worker would inherit by mistake, since C code has opened them without
//! close-on-exec. It keeps only those that the program was started with, as for `prog <(command)`.
//!
//! The parent names them. The worker cannot tell them from those that its own libraries have opened
//! as they were loaded.

use std::fs;
use std::mem::zeroed;
use std::os::fd::RawFd;
use std::sync::OnceLock;

/// A descriptor, with the device and the inode of its file.
pub(crate) type Open = (RawFd, u64, u64);

static AT_LOAD: OnceLock<Vec<Open>> = OnceLock::new();

/// Call it before `main`.
pub(crate) fn note_inherited() {
    AT_LOAD.get_or_init(|| low_inheritable().unwrap_or_else(inheritable));
}

/// As [`inheritable`], if all have low numbers. A listing would add a twentieth to the start of
/// every program. `poll` does not see one that is only a path.
fn low_inheritable() -> Option<Vec<Open>> {
    /// A size that the kernel's table of descriptors can have.
    const TABLE: RawFd = 256;
    let mut fds: [_; TABLE as usize - 2] = std::array::from_fn(|at| libc::pollfd {
        fd: 3 + at as RawFd,
        events: 0,
        revents: 0,
    });
    // SAFETY: both calls take any number, and write only to what they are given. All zeros is an
    // empty set, and no time.
    let has_seen_all = cfg!(target_os = "linux")
        && unsafe {
            let (mut set, mut time, none) = (zeroed(), zeroed(), std::ptr::null_mut());
            libc::FD_SET(TABLE, &mut set);
            // Linux's `select` refuses a closed descriptor, unless that lies past the table's end.
            libc::poll(fds.as_mut_ptr(), fds.len() as _, 0) >= 0
                && fds.last()?.revents == libc::POLLNVAL
                && libc::select(TABLE + 1, &mut set, none, none, &mut time) == 0
        };
    let open = fds.iter().filter(|it| it.revents != libc::POLLNVAL);
    has_seen_all.then(|| open.filter_map(|it| describe(it.fd)).collect())
}

/// Those that a worker started now would get, and should not.
pub(crate) fn find() -> Vec<Open> {
    let mut strays = inheritable();
    strays.retain(|open| AT_LOAD.get().is_some_and(|kept| !kept.contains(open)));
    strays
}

/// In a worker, closes what [`find`] has found in its parent.
pub(crate) fn close(strays: &[Open]) {
    for &(fd, ..) in strays.iter().filter(|&&it| describe(it.0) == Some(it)) {
        // SAFETY: this process has inherited it, so nothing here owns it.
        unsafe { libc::close(fd) };
    }
}

fn inheritable() -> Vec<Open> {
    let folder = if cfg!(target_os = "linux") {
        "/proc/self/fd"
    } else {
        "/dev/fd"
    };
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let numbers = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(number);
    Vec::from_iter(numbers.filter(|&fd| fd > 2).filter_map(describe))
}

/// `None` unless it is open, and stays so at an `exec`. `nix` takes only one that is sure to be open.
#[allow(clippy::unnecessary_cast, reason = "the types vary by platform")]
fn describe(fd: RawFd) -> Option<Open> {
    // SAFETY: both calls take any number. All zeros is a valid `stat`, and only that is written.
    unsafe {
        let mut stat: libc::stat = zeroed();
        (libc::fcntl(fd, libc::F_GETFD) == 0 && libc::fstat(fd, &mut stat) == 0).then_some((
            fd,
            stat.st_dev as u64,
            stat.st_ino as u64,
        ))
    }
}
