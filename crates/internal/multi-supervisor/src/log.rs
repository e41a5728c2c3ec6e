//! Workers' starts and deaths as events, with the cargo feature `tracing`. Without it this is empty.

use crate::worker::Worker;
use multi_os::Exit;

/// A subscriber is the user's code, so events wait here until the set's lock has been released.
#[derive(Default)]
pub(crate) struct Log(#[cfg(feature = "tracing")] Vec<(i32, Event)>);

#[cfg(feature = "tracing")]
enum Event {
    Started,
    /// It exited when it was told to, or had said that it would.
    Left,
    Died(Exit),
}

#[cfg(feature = "tracing")]
impl Log {
    pub fn started(&mut self, pid: i32) {
        self.0.push((pid, Event::Started));
    }

    pub fn ended(&mut self, worker: &Worker, exit: Exit) {
        let has_left = worker.life.is_ending() && matches!(exit, Exit::Code(0) | Exit::Unknown);
        let event = if has_left && worker.jobs.is_empty() {
            Event::Left
        } else {
            Event::Died(exit)
        };
        self.0.push((worker.process.pid(), event));
    }

    pub fn emit(self) {
        for (pid, event) in self.0 {
            multi_runtime::contain(|| match event {
                Event::Started => tracing::debug!(target: "multi_proc", pid, "worker started"),
                Event::Left => tracing::debug!(target: "multi_proc", pid, "worker left"),
                Event::Died(exit) => {
                    tracing::warn!(target: "multi_proc", pid, "worker died: {}", multi_link::describe(exit).1);
                }
            });
        }
    }
}

#[cfg(not(feature = "tracing"))]
impl Log {
    pub fn started(&mut self, _: i32) {}

    pub fn ended(&mut self, _: &Worker, _: Exit) {}

    pub fn emit(self) {}
}
