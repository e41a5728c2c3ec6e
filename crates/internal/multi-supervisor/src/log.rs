//! Workers' starts and deaths as events, with the cargo feature `tracing`. Without it none is kept.

#![cfg_attr(not(feature = "tracing"), allow(dead_code))]

use multi_os::Exit;

/// A subscriber is the user's code, so events wait here until the set's lock has been released.
#[derive(Default)]
pub(crate) struct Log(Vec<(i32, Event)>);

pub(crate) enum Event {
    Started,
    /// It exited when it was told to, or had said that it would.
    Left,
    Died(Exit),
}

impl Log {
    pub fn add(&mut self, pid: i32, event: Event) {
        self.0
            .extend(cfg!(feature = "tracing").then_some((pid, event)));
    }

    #[inline]
    pub fn emit(self) {
        #[cfg(feature = "tracing")]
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
