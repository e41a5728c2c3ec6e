//! Workers' starts and deaths as events, with the feature `tracing`. Without it none is kept.

use multi_os::Exit;

/// A subscriber is the user's code, so events wait here until the set's lock has been released.
#[derive(Default)]
pub struct Lifecycle(Vec<(i32, WorkerEvent)>);

pub enum WorkerEvent {
    Started,
    /// It exited when it was told to, or had said that it would.
    Left,
    Died(Exit),
}

impl Lifecycle {
    pub fn add(&mut self, pid: i32, event: WorkerEvent) {
        #[cfg(feature = "tracing")]
        {
            let level = match event {
                WorkerEvent::Died(_) => tracing::Level::WARN,
                _ => tracing::Level::DEBUG,
            };
            // With no subscriber, `tracing` may make a record of it.
            let filter = crate::Filter::current();
            if crate::filter::number_of(level) <= filter.tracing_level().max(filter.log_level()) {
                self.0.push((pid, event));
            }
        }
    }

    /// A thread of the library's leaves them to the log's, since the subscriber may block.
    #[inline]
    pub fn emit(self) {
        #[cfg(feature = "tracing")]
        for (pid, event) in self.0 {
            let emit = move || match event {
                WorkerEvent::Started => {
                    tracing::debug!(target: "multi_proc", pid, "worker started")
                }
                WorkerEvent::Left => tracing::debug!(target: "multi_proc", pid, "worker left"),
                WorkerEvent::Died(exit) => {
                    tracing::warn!(target: "multi_proc", pid, "worker died: {}", multi_link::describe(exit).1);
                }
            };
            match multi_runtime::is_daemon() {
                true => _ = super::thread::run(emit),
                false => super::thread::as_logger(false, emit),
            }
        }
    }
}
