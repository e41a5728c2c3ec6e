//! The parent's side of `memory_limit`.

use super::Worker;
use multi_link::Why;
use multi_link::life::Order;
use multi_os::clock::Moment;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A worker at the last check of its memory.
#[derive(Default)]
pub(crate) struct MemoryUse {
    resident: u64,
    /// Whether that was more than at the check before.
    pub is_growing: bool,
    cpu_time: Option<Duration>,
    /// `resident` at the last close count, and what that has found.
    last_count: (u64, u64),
}

impl MemoryUse {
    /// How much of `resident` is the process's own. The count is slow, so it is not repeated for the
    /// same figure.
    fn private_part(&mut self, resident: u64, pid: i32) -> u64 {
        if self.last_count.0 != resident {
            self.last_count = (
                resident,
                multi_os::private_memory_of(pid).unwrap_or(resident),
            );
        }
        self.last_count.1
    }
}

impl Worker {
    /// Whether it may be using memory. A confined worker is not taken at its word that it is idle.
    pub fn may_be_running(&self) -> bool {
        match self.confined {
            Some(_) => self.life.killed().is_none(),
            None => !self.life.is_ending() && !self.header().is_free(),
        }
    }

    /// Kills it if it has touched more memory than it may. False if it has not run since the last
    /// check, so that there was nothing to read.
    pub fn check_memory(&mut self, now: Moment) -> bool {
        let (pid, ceiling) = (self.process.pid(), self.header().ceiling.load(Relaxed));
        self.memory.is_growing = false;
        if ceiling == 0 {
            return false;
        }
        let cpu_time = multi_os::cpu_time_of(pid);
        if mem::replace(&mut self.memory.cpu_time, cpu_time) == cpu_time && cpu_time.is_some() {
            return false;
        }
        let memory = multi_os::memory_of(pid).unwrap_or_default();
        let resident = memory.resident;
        self.memory.is_growing = mem::replace(&mut self.memory.resident, resident) < resident;
        // The worker raises its ceiling before it takes a buffer, and lowers it afterwards.
        let ceiling = |worker: &Self| ceiling.max(worker.header().ceiling.load(Relaxed));
        let mut counted = resident;
        // A confined worker could make the close count as slow as it likes.
        if resident > ceiling(self) && memory.may_be_less && self.confined.is_none() {
            counted = self.memory.private_part(resident, pid);
        }
        if counted > ceiling(self) {
            self.obey(Order::Kill(Why::Memory), None, now);
        }
        true
    }
}
