//! Telling, with no system call, that a call has printed nothing.
//!
//! The parent otherwise looks at the worker's pipes before it hands the value over, which adds half to
//! the time of an empty call. But code that has taken less time than the cheapest system call has made
//! none. Decoding the argument, the task and encoding its value are each timed by themselves.

use multi_os::clock;
use nix::unistd::getppid;

/// The processor may have sped up, so the cheapest call is timed again after this many tasks.
const TASKS_BETWEEN_TRIES: u32 = 256;

pub(crate) struct QuietClock {
    /// The fewest [`clock::cycles`] that a system call has taken.
    cheapest_call: u64,
    tasks: u32,
    began: Option<u64>,
}

impl QuietClock {
    pub fn new() -> Self {
        Self {
            cheapest_call: u64::MAX,
            tasks: 0,
            began: None,
        }
    }

    #[inline]
    pub fn start(&mut self) {
        if self.tasks.is_multiple_of(TASKS_BETWEEN_TRIES) {
            self.time_calls();
        }
        self.tasks = self.tasks.wrapping_add(1);
        self.began = Some(clock::cycles());
    }

    /// The first finds cold caches, and any may be interrupted.
    #[cold]
    fn time_calls(&mut self) {
        for _ in 0..4 {
            let began = clock::cycles();
            let _ = getppid();
            self.cheapest_call = self.cheapest_call.min(clock::cycles().abs_diff(began));
        }
    }

    /// Begins to time the next part, unless the last may have written something.
    #[inline]
    pub fn lap(&mut self) {
        if let Some(began) = self.began {
            let now = clock::cycles();
            self.began = (now.abs_diff(began) < self.cheapest_call).then_some(now);
        }
    }

    /// Whether it has been started, and this thread has surely written nothing since.
    #[inline]
    pub fn stop(&mut self) -> bool {
        self.lap();
        self.began.take().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::{self, Write};

    #[test]
    fn a_write_to_a_pipe_is_never_taken_for_quiet() {
        let (mut clock, (_reader, mut writer)) = (QuietClock::new(), io::pipe().unwrap());
        assert!(!clock.stop());
        for _ in 0..4000 {
            clock.start();
            writer.write_all(b".").unwrap();
            clock.lap();
            assert!(!clock.stop());
        }
    }
}
