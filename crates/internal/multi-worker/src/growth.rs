//! What a worker does about its memory between two tasks: it gives each the whole `memory_limit`,
//! and leaves once it has grown too much.

use crate::memory;
use multi_core::backend::Failure;
use multi_link::Options;
use multi_os::Memory;
use multi_os::clock::{self, MILLISECOND, Moment};
use std::io;

/// No memory is got from the OS and touched in fewer nanoseconds.
const QUICK: u64 = 1000;

pub(crate) struct Growth {
    /// The resident memory above which the worker is to leave.
    most: u64,
    measured_at: Moment,
    /// When the present task did.
    began: Moment,
    /// Whether the last task may have changed the worker's memory, and what that was as it ended.
    measured: Option<io::Result<Memory>>,
    must_leave: bool,
}

impl Growth {
    /// For a worker that is ready. `None` if nothing depends on its memory.
    pub fn new(options: &Options) -> Result<Option<Self>, Failure> {
        let limit = options.memory_limit;
        let Some(growth) = options.recycle_above.or(limit.map(|bytes| bytes / 4)) else {
            return Ok(None);
        };
        let memory = memory::measure().and_then(|now| memory::renew(limit, now));
        let memory = memory
            .map_err(|error| Failure::refused("cannot measure the worker's memory", &error))?;
        Ok(Some(Self {
            most: memory.resident.saturating_add(growth as u64),
            measured_at: 0,
            began: 0,
            measured: None,
            must_leave: false,
        }))
    }

    /// Call it before a task.
    pub fn begin(&mut self) {
        self.began = clock::now();
    }

    /// Has a task that has ended above its limit pay for that. Call it before the reply.
    pub fn check(&mut self) {
        let now = clock::now();
        if now > self.began + QUICK || now > self.measured_at + MILLISECOND {
            self.measured_at = now;
            let memory = self.measured.insert(memory::measure());
            memory.iter().copied().for_each(memory::abort_if_over);
        }
    }

    /// Sets the limit for the next task. Call it once the last one's buffers are gone, and say
    /// whether there `were_buffers` since the check.
    pub fn renew(&mut self, options: &Options, were_buffers: bool) {
        let memory = match were_buffers {
            true => Some(memory::measure()),
            false => self.measured.take(),
        };
        if let Some(memory) = memory {
            let memory = memory.and_then(|now| memory::renew(options.memory_limit, now));
            // One that can no longer measure is replaced by one that can.
            self.must_leave = !memory.is_ok_and(|it| it.resident <= self.most);
            self.measured = None;
        }
    }

    /// Whether the worker is to leave.
    pub fn must_leave(&self) -> bool {
        self.must_leave
    }
}
