//! Keeping the crashes that tests make on purpose from dumping core.

use nix::sys::resource::{Resource::RLIMIT_CORE, getrlimit, setrlimit};
use std::fs;

/// Has this process and its children dump no core. Each case and program of a [`Suite`](crate::Suite)
/// starts with this.
///
/// Where Linux pipes its dumps to a program, it ignores any limit but one of 1 byte. Elsewhere the limit
/// is 0, since qemu and valgrind write dumps of their own under any other.
pub fn leave_no_core_dumps() {
    let is_piped = fs::read("/proc/sys/kernel/core_pattern").is_ok_and(|it| it.starts_with(b"|"));
    let (_, hard) = getrlimit(RLIMIT_CORE).expect("the resource exists");
    setrlimit(RLIMIT_CORE, hard.min(is_piped.into()), hard).expect("it is within the hard limit");
}
