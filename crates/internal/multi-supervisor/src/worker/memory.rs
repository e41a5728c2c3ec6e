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
        let resident = multi_os::memory_of(pid).map_or(0, |it| it.resident);
        self.memory.is_growing = mem::replace(&mut self.memory.resident, resident) < resident;
        // The worker raises its ceiling before it takes a buffer, and lowers it afterwards.
        if resident > ceiling.max(self.header().ceiling.load(Relaxed)) {
            self.obey(Order::Kill(Why::Memory), None, now);
        }
        true
    }
}
