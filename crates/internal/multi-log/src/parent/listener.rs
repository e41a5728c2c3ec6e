//! A client's handle on its queue.

use super::caller::Caller;
use super::queue::{CALLS_OF_LOGGERS, Queue};
use super::thread;
use crate::Filter;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

pub struct Listener {
    queue: Arc<Queue>,
    /// Whether its caller waits for it from time to time, as for a map.
    blocks: bool,
    /// Whether a logger has made the call.
    is_of_logger: bool,
}

impl Listener {
    /// For a call that this thread is making, in its span. `None` if nobody would take an entry.
    #[inline]
    pub fn new(blocks: bool) -> Option<Self> {
        let is_of_logger = thread::is_in_logger();
        if Filter::current().is_off() && !is_of_logger {
            return None;
        }
        if is_of_logger {
            CALLS_OF_LOGGERS.get().fetch_add(1, Relaxed);
        }
        Some(Self {
            queue: Queue::new(Caller::current(), blocks),
            blocks,
            is_of_logger,
        })
    }

    pub fn queue(&self) -> Arc<Queue> {
        Arc::clone(&self.queue)
    }

    /// Says that this thread will call [`emit`](Self::emit) whenever it is woken, until it `leaves`.
    pub fn attend(&self) {
        self.queue.add_waiter();
    }

    pub fn leave(&self) {
        self.queue.remove_waiter(self.blocks);
    }

    /// Blocks until the logger has had the entries that have come. This runs users' code.
    pub fn emit(&self) {
        self.queue.emit_here();
    }

    /// Whether the logger has had them all. If not, `waker` is woken when it has.
    pub fn poll(&self, waker: &Waker) -> bool {
        // The log's thread cannot wait for itself.
        self.is_of_logger || self.queue.poll(waker)
    }

    /// `is_over` says that no more entries will come. Otherwise the log's thread takes them.
    pub fn close(self, is_over: bool) {
        self.queue.close(is_over);
        if self.is_of_logger {
            CALLS_OF_LOGGERS.get().fetch_sub(1, Relaxed);
        }
    }
}
