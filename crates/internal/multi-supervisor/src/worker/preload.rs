//! A worker that is to preload a library. If its loader does not, it runs the host's program.

use super::Worker;
use multi_link::Why;
use multi_link::life::Order;
use multi_os::Library;
use multi_os::clock::{MILLISECOND, Moment, NEVER};
use multi_output::Output;
use nix::sys::signal::Signal;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;

/// How long a process may take to load the library.
const PATIENCE: u64 = 5000 * MILLISECOND;

/// What the parent keeps until the worker is ready.
pub struct Preload {
    pub library: &'static Library,
    /// Its standard error until it answers, where a loader says what is wrong.
    pub errors: Output,
    /// The other end of its standard output until then, which must not break.
    pub socket: OwnedFd,
}

impl Worker {
    /// Kills it if it has not loaded the library in time. It says when to ask again.
    #[cold]
    pub(super) fn check_preload(&mut self, now: Moment) -> Moment {
        let due = self.started_at + PATIENCE;
        if now < due {
            return due;
        }
        // The constructors of the libraries that it needs have the time of any other start.
        let is_loaded = |it: &Preload| it.library.is_loaded_by(self.process.pid());
        if !self.life.is_ending() && !self.unanswered().is_none_or(is_loaded) {
            // It has set no limit, so what it has started is known only by the variable, or as its child.
            if self.process.kill(Signal::SIGSTOP) == Ok(true) {
                let sweep = self.sweep.get_or_insert_default();
                sweep.add_children(self.process.pid(), None);
            }
            self.obey(Order::Kill(Why::NoAnswer), None, now);
        }
        NEVER
    }

    pub(super) fn unanswered(&self) -> Option<&Preload> {
        let has_answered = self.header().has_answered.load(Relaxed) != 0;
        self.preload.as_ref().filter(|_| !has_answered)
    }
}
