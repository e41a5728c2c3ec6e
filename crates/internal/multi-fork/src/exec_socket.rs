//! The socket by which forked workers learn that their parent has called `exec`.

use multi_os::{Socket, socket_pair};
use multi_runtime::{Lock, PerProcess};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Weak};

/// All groups share it. With one each, their workers would keep each other's open.
static SHARED: PerProcess<Lock<Weak<ExecSocket>>> = PerProcess::new();

pub(crate) struct ExecSocket {
    parents: Socket,
    workers: Arc<Socket>,
}

impl ExecSocket {
    /// This process's. `None` if it has no descriptors to spare.
    pub fn get() -> Option<Arc<Self>> {
        let mut shared = SHARED.get().lock();
        shared.upgrade().or_else(|| {
            let (parents, workers) = socket_pair().ok()?;
            let workers = Arc::new(workers);
            let exec_socket = Arc::new(Self { parents, workers });
            *shared = Arc::downgrade(&exec_socket);
            Some(exec_socket)
        })
    }

    /// In a worker, closes the parent's end, and gives the other.
    pub fn let_go(self: Arc<Self>) -> Arc<Socket> {
        if self.parents.is_open() {
            // SAFETY: its owner is leaked below, and never used again.
            unsafe { libc::close(self.parents.as_fd().as_raw_fd()) };
        }
        let workers = Arc::clone(&self.workers);
        std::mem::forget(self);
        workers
    }
}
