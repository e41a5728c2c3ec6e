//! The socket that all the workers of a pool write to, to wake the supervisor and to pass
//! descriptors.

use crate::sys::Socket;
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

/// It is empty for forked workers, and once the pool has ended.
#[derive(Default)]
pub(crate) struct Descriptors {
    /// The parent's end and the workers'.
    pub socket: Option<(Socket, Arc<Socket>)>,
    /// For each slot, the job whose descriptors have come ahead of its frame.
    early: BTreeMap<usize, (u64, Vec<OwnedFd>)>,
}

impl Descriptors {
    pub fn drain(&mut self) {
        if let Some((socket, _)) = &self.socket {
            socket.drain(|slot, job, fds| drop(self.early.insert(slot, (job, fds))));
        }
    }

    /// What the worker in `slot` has sent for `job`. Anything else that it has sent is closed.
    pub fn take(&mut self, slot: usize, job: u64) -> Vec<OwnedFd> {
        if self.early.get(&slot).is_none_or(|early| early.0 != job) {
            self.drain();
        }
        let early = self.early.remove(&slot).filter(|early| early.0 == job);
        early.map(|(_, fds)| fds).unwrap_or_default()
    }
}
