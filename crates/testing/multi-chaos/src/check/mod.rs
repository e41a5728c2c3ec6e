//! The rules that a round must keep. They judge plain records, so that tests can break each one.

mod delivery;
mod descendants;
mod holdings;
mod replies;
mod tasks;
mod traffic;
mod watchdog;

pub use delivery::Delivery;
pub use descendants::{Family, descendants};
pub use holdings::Holdings;
pub use replies::fate_of_replies;
pub use tasks::{Account, Fate, tasks};
pub use traffic::{Message, Order, Sender, Traffic, traffic};
pub use watchdog::{HANG, Watchdog};

use multi_proc::ErrorKind;

/// What a task reports when the director has killed it. The library's own kills have other kinds.
const KILLED: ErrorKind = ErrorKind::Crashed {
    signal: libc::SIGKILL,
};

/// What a round came to.
#[derive(Debug, Default)]
pub struct Verdict {
    pub kills: u64,
    pub crashes: u64,
    pub cancelled: u64,
    pub tasks: u64,
    pub messages: u64,
    pub violations: Vec<String>,
}

impl Verdict {
    pub fn require(&mut self, holds: bool, violation: impl FnOnce() -> String) {
        if !holds {
            self.violations.push(violation());
        }
    }

    fn require_a_sigkill_for_each_kill(&mut self, sigkills: u64) {
        let kills = self.kills;
        self.require(kills <= sigkills, || {
            format!("{kills} tasks were lost to {sigkills} SIGKILLs")
        });
    }

    #[cfg(test)]
    #[track_caller]
    fn assert_only(&self, violation: &str) {
        let found = matches!(&self.violations[..], [only] if only.contains(violation));
        assert!(found, "expected {violation:?} in {:?}", self.violations);
    }
}
