//! How many of the program's descriptors its workers may take.
//!
//! The library promises to use at most 64, or a sixteenth of the limit where that is more.

use multi_runtime::{Lock, PerProcess};
use nix::sys::resource::{Resource, getrlimit};
use std::os::fd::{AsRawFd, OwnedFd};

const PROMISED: u64 = 64;
/// Pools and the library's threads need a few of their own.
const SET_ASIDE: u64 = 12;
/// More handles would only make each sleep of a supervisor dearer.
const MOST_HANDLES: u64 = PROMISED - SET_ASIDE;
/// A descriptor is not kept if its number is this close to the limit.
const RESERVE: u64 = 16;

/// How many handles and pipes there are.
static SPENT: PerProcess<Lock<[u64; 2]>> = PerProcess::new();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Handle,
    Pipe,
}

/// The right to keep one descriptor for a worker, until it is dropped.
#[derive(Debug)]
pub struct Allowance(Kind);

impl Allowance {
    /// For the pipe `fd`, if there is room.
    pub fn for_pipe(fd: &OwnedFd) -> Option<Self> {
        Self::take(Kind::Pipe, fd)
    }

    /// For `fd`, which tells of a worker's end, if there is room.
    pub(crate) fn for_handle(fd: &OwnedFd) -> Option<Self> {
        Self::take(Kind::Handle, fd)
    }

    /// For a descriptor that is about to take this one's place.
    #[must_use]
    pub fn for_successor(&self) -> Self {
        SPENT.get().lock()[self.0 as usize] += 1;
        Self(self.0)
    }

    /// False if [`for_handle`](Self::for_handle) is sure to fail.
    pub(crate) fn may_have_handle() -> bool {
        SPENT.get().lock()[Kind::Handle as usize] < MOST_HANDLES
    }

    fn take(kind: Kind, fd: &OwnedFd) -> Option<Self> {
        let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE).ok()?;
        let mut spent = SPENT.get().lock();
        let has_room = spent.iter().sum::<u64>() < PROMISED.max(limit / 16) - SET_ASIDE
            && (kind == Kind::Pipe || spent[kind as usize] < MOST_HANDLES)
            && fd.as_raw_fd() as u64 + RESERVE < limit;
        has_room.then(|| {
            spent[kind as usize] += 1;
            Self(kind)
        })
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        let spent = &mut SPENT.get().lock()[self.0 as usize];
        // A forked child counts afresh.
        *spent = spent.saturating_sub(1);
    }
}
