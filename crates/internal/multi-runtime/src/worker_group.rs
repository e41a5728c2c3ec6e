//! The process group of a worker whose descendants are to end with it.

use nix::unistd::{Pid, getpgrp, setpgid};
use std::io;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// A forked child inherits it along with the group.
static GROUP: AtomicI32 = AtomicI32::new(0);

/// Puts this process at the head of a new process group, which its descendants then join.
///
/// # Errors
///
/// The OS refused.
pub fn lead() -> io::Result<()> {
    setpgid(Pid::this(), Pid::this())?;
    GROUP.store(Pid::this().as_raw(), Relaxed);
    Ok(())
}

/// Whether this process is in a group that [`lead`] made. A job of a shell leads a group too, but
/// nobody ends its descendants with it.
pub fn is_member() -> bool {
    getpgrp().as_raw() == GROUP.load(Relaxed)
}
