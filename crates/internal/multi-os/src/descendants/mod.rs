//! Finding and ending what a worker or a command has started.
//!
//! Each carries a [`Mark`], which its descendants inherit whatever group or session they move to. A
//! [`Sweep`] reaches the processes that have the mark, and their children, who may have lost it.
//!
//! No stranger may be signalled. So a list of processes only names candidates. Each is proved to
//! belong just before its signal, and after its pidfd has been opened, which no later holder of the
//! pid answers to. Without pidfds, the pid would have to be reused between those two calls.

mod census;
mod mark;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod os;
mod sweep;

pub use mark::Mark;
pub use os::{adopts_orphans, reap_orphans};
pub use sweep::Sweep;

use crate::wait::{PEEK, waitid};
use nix::errno::Errno;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::Signal;
use nix::sys::time::TimeValLike;

/// When a process was started. With its pid, that tells it from any other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Birth(pub u64);

impl Birth {
    /// One that every process started from now on comes after, and no other.
    pub fn now() -> Self {
        os::now().unwrap_or(Self(u64::MAX))
    }
}

/// What the OS says of a process.
#[derive(Clone, Copy, Debug)]
struct Status {
    parent: i32,
    birth: Birth,
    is_zombie: bool,
    /// Whether it is a fork that has yet to call `exec`, and so to get an environment of its own.
    is_bare_fork: bool,
}

/// False only if this process has never had a child, and so has no descendant.
pub fn may_have_any() -> bool {
    // The OS keeps no account of the children that it reaps by itself.
    let reaps_unasked = || {
        let action = crate::signal::action(Signal::SIGCHLD as i32);
        action.sa_sigaction == libc::SIG_IGN || action.sa_flags & libc::SA_NOCLDWAIT != 0
    };
    has_child() || reaped_usage() != Some([0; 3]) || reaps_unasked()
}

/// The children of the process `pid`. They are only to be looked at, since any may be reaped meanwhile.
pub fn children_of(pid: i32) -> Vec<i32> {
    os::Table::open().children(pid)
}

fn has_child() -> bool {
    waitid(libc::P_ALL, 0, PEEK) != Err(Errno::ECHILD)
}

/// Numbers that grow with each child that this process reaps.
fn reaped_usage() -> Option<[i64; 3]> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).ok()?;
    let time = (usage.user_time() + usage.system_time()).num_microseconds();
    Some([usage.max_rss(), usage.minor_page_faults(), time])
}

/// This process's children at one moment. The default is that of one that has had none.
#[derive(Debug, Default)]
pub struct Children {
    reaped: [i64; 3],
    unreaped: Vec<i32>,
}

impl Children {
    /// Looks again, and says whether a child has come or has been reaped since.
    pub fn update(&mut self) -> bool {
        let mut unreaped = Vec::new();
        if has_child() {
            // The zero is for a system that does not list them.
            unreaped = children_of(std::process::id().cast_signed());
            unreaped.push(0);
        }
        let reaped = reaped_usage().unwrap_or_default();
        let has_changed = (reaped, &unreaped) != (self.reaped, &self.unreaped);
        *self = Self { reaped, unreaped };
        has_changed
    }
}
