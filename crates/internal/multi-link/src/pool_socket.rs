//! The socket that all the workers of a pool write to, to wake the supervisor and to pass
//! descriptors. A confined worker has its own instead.

use crate::NEW_PIPES;
use multi_os::{Drained, Socket};
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

/// The next step goes on with what is left after so many.
const READS: usize = 1024;

/// It is empty for forked workers, and once the pool has ended.
#[derive(Default)]
pub struct Descriptors {
    /// The parent's end and the workers'.
    pub sockets: Option<(Socket, Arc<Socket>)>,
    /// Those that have come ahead of their frames, by slot and job.
    early: BTreeMap<(usize, u64), Vec<OwnedFd>>,
}

impl Descriptors {
    /// Says whether there was anything.
    pub fn drain(&mut self) -> bool {
        let keep = |label: Option<_>, fds| self.early.extend(label.map(|it| (it, fds)));
        self.sockets
            .as_ref()
            .is_some_and(|(ours, _)| ours.drain(READS, keep) == Drained::Something)
    }

    /// Takes in what the worker in `slot` has sent for `job`, if it has not yet.
    pub fn receive(&mut self, slot: usize, job: u64) {
        if !self.early.contains_key(&(slot, job)) && self.drain() {
            // That may have taken a wake-up which the supervisor has not seen.
            self.sockets.iter().for_each(|(_, theirs)| theirs.wake());
        }
    }

    /// What the worker in `slot` has sent for `job`. Those of its earlier jobs are closed.
    pub fn take(&mut self, slot: usize, job: u64) -> Vec<OwnedFd> {
        self.receive(slot, job);
        if job != NEW_PIPES {
            self.early.retain(|key, _| key.0 != slot || key.1 >= job);
        }
        self.early.remove(&(slot, job)).unwrap_or_default()
    }
}
