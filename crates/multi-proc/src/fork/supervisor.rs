//! One thread that looks after every set of forked workers while its owner is busy in its own code.
//!
//! These workers have no descriptor to wake it by. So it ticks while any of them lives.

use crate::clock::{self, MILLISECOND, Moment};
use crate::set::TICK;
use multi_core::backend::Failure;
use multi_runtime::{LocalEvent, Lock, PerProcess, idle, spawn_daemon};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// The shortest pause.
const BRISK: u64 = MILLISECOND / 10;

static SUPERVISOR: PerProcess<Supervisor> = PerProcess::new();

pub(super) trait Supervised: Send + Sync {
    /// Does what is due, and says when to come back. `None` if it needs no more looking after.
    fn look_after(self: Arc<Self>) -> Option<Moment>;
}

#[derive(Default)]
struct Supervisor {
    started: Lock<bool>,
    enrolled: Lock<Vec<Weak<dyn Supervised>>>,
    has_enrolled: AtomicBool,
    event: LocalEvent,
}

/// Makes sure that the thread runs.
pub(super) fn start() -> Result<(), Failure> {
    let supervisor = SUPERVISOR.get();
    let mut started = supervisor.started.lock();
    if !*started {
        let refused = "the OS refused the thread that watches processes; raise the limit on threads or memory";
        spawn_daemon("multi-supervise", || supervisor.run())
            .map_err(|error| Failure::refused(refused, &error))?;
        *started = true;
    }
    Ok(())
}

pub(super) fn enrol(set: Weak<dyn Supervised>) {
    let supervisor = SUPERVISOR.get();
    let mut enrolled = supervisor.enrolled.lock();
    enrolled.push(set);
    supervisor.has_enrolled.store(true, Relaxed);
    drop(enrolled);
    supervisor.event.notify();
}

impl Supervisor {
    fn run(&self) {
        let (mut sets, mut pause) = (Vec::new(), TICK);
        loop {
            let mut enrolled = self.enrolled.lock();
            sets.append(&mut enrolled);
            self.has_enrolled.store(false, Relaxed);
            drop(enrolled);
            // It stays on its beat for a round after the last set, so that groups which follow
            // each other need not wake it.
            let (is_empty, mut due) = (sets.is_empty(), clock::NEVER);
            sets.retain(|set| {
                let next = set.upgrade().and_then(Supervised::look_after);
                next.inspect(|&next| due = due.min(next)).is_some()
            });
            pause = due
                .saturating_sub(clock::now())
                .clamp(BRISK, if due == clock::NEVER { TICK } else { 2 * pause });
            let time = Duration::from_nanos(pause);
            let until = (!is_empty).then(|| Instant::now() + time);
            let sleep = || match is_empty || pause > TICK {
                true => {
                    _ = self
                        .event
                        .sleep_until(until, || self.has_enrolled.load(Relaxed))
                }
                false => std::thread::sleep(time),
            };
            // SAFETY: no lock is held, and this only reads an atomic and sleeps.
            unsafe { idle(sleep) };
        }
    }
}
