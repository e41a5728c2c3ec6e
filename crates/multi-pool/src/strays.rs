//! Descriptors that a worker would inherit by mistake, since C code has opened them without
//! close-on-exec. It keeps only those that the program was started with, as for `prog <(command)`.
//!
//! The parent names them. The worker cannot tell them from those that its own libraries have opened
//! as they were loaded.

use multi_os::{OpenDescriptor, describe_inheritable, inheritable_descriptors};
use std::mem::zeroed;
use std::os::fd::RawFd;
use std::sync::OnceLock;

static AT_LOAD: OnceLock<Vec<OpenDescriptor>> = OnceLock::new();

/// Call it before `main`.
pub(crate) fn note_inherited() {
    AT_LOAD.get_or_init(|| low_inheritable().unwrap_or_else(inheritable_descriptors));
}

/// As [`inheritable_descriptors`], if all have low numbers. A listing would add a twentieth to the start of
/// every program. `poll` does not see one that is only a path.
fn low_inheritable() -> Option<Vec<OpenDescriptor>> {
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
    has_seen_all.then(|| open.filter_map(|it| describe_inheritable(it.fd)).collect())
}

/// Those that a worker started now would get, and should not. A confined one keeps none.
pub(crate) fn find(is_confined: bool) -> Vec<OpenDescriptor> {
    let mut strays = inheritable_descriptors();
    strays.retain(|open| is_confined || AT_LOAD.get().is_some_and(|kept| !kept.contains(open)));
    strays
}

/// In a confined worker, also closes those that another thread has opened since [`find`].
pub(crate) fn close_all() {
    close(AT_LOAD.get().map_or(&[], |it| it));
}

/// In a worker, closes what [`find`] has found in its parent.
pub(crate) fn close(strays: &[OpenDescriptor]) {
    for &(fd, ..) in strays
        .iter()
        .filter(|&&it| describe_inheritable(it.0) == Some(it))
    {
        // SAFETY: this process has inherited it, so nothing here owns it.
        unsafe { libc::close(fd) };
    }
}
