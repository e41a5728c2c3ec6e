//! One thread that steps every squad whose owner is busy in its own code.

use super::Squad;
use super::settle::discard;
use super::state::TICK;
use crate::clock;
use multi_runtime::{LocalEvent, Lock, PerProcess, idle, offload, spawn_daemon};
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// The pause between steps while a long message flows.
const BRISK: Duration = Duration::from_micros(100);

static SUPERVISOR: PerProcess<Supervisor> = PerProcess::new();

#[derive(Default)]
struct Supervisor {
    started: Lock<bool>,
    enrolled: Lock<Vec<Weak<Squad>>>,
    has_enrolled: AtomicBool,
    event: LocalEvent,
}

/// Makes sure that the thread runs. Fails if the OS refuses it.
pub(super) fn start() -> io::Result<()> {
    let supervisor = SUPERVISOR.get();
    let mut started = supervisor.started.lock();
    if !*started {
        spawn_daemon("multi-supervise", || supervisor.run())?;
        *started = true;
    }
    Ok(())
}

/// Has `squad` looked after until it has nothing left to do, when its `supervised` is cleared.
pub(super) fn enrol(squad: &Arc<Squad>) {
    let supervisor = SUPERVISOR.get();
    let mut enrolled = supervisor.enrolled.lock();
    enrolled.push(Arc::downgrade(squad));
    supervisor.has_enrolled.store(true, Relaxed);
    drop(enrolled);
    supervisor.event.notify();
}

impl Supervisor {
    fn run(&self) {
        let tick = Duration::from_nanos(TICK);
        let (mut squads, mut pause) = (Vec::new(), tick);
        loop {
            let mut enrolled = self.enrolled.lock();
            squads.append(&mut enrolled);
            self.has_enrolled.store(false, Relaxed);
            drop(enrolled);
            // It stays on its beat for a round after the last squad, so that groups which follow
            // each other need not wake it.
            let (empty, mut stirred) = (squads.is_empty(), false);
            squads.retain(|squad| {
                let Some(squad) = Weak::upgrade(squad) else {
                    return false;
                };
                let keep = look_after(&squad, &mut stirred);
                discard(squad);
                keep
            });
            pause = if stirred {
                BRISK
            } else {
                (pause * 2).min(tick)
            };
            let sleep = || match empty {
                true => drop(
                    self.event
                        .sleep_until(None, || self.has_enrolled.load(Relaxed)),
                ),
                false => std::thread::sleep(pause),
            };
            // SAFETY: no lock is held, and this only reads an atomic and sleeps.
            unsafe { idle(sleep) };
        }
    }
}

/// Steps `squad` unless its owner does, and says whether it still needs looking after.
fn look_after(squad: &Arc<Squad>, stirred: &mut bool) -> bool {
    let mut state = squad.state.lock();
    let now = clock::now();
    if now >= state.attended_until {
        if state.step(now, &squad.options, squad.roll.judge().task_timeout()) {
            *stirred = true;
            state.ring();
        }
        if !state.news.is_empty() && !state.settling {
            state.settling = true;
            drop(state);
            // A user's callback or destructor may block, which must not hold up kills.
            let squad = Arc::clone(squad);
            offload(move |_| {
                squad.settle(squad.state.lock());
                squad.state.lock().ring();
            });
            return true;
        }
    }
    state.supervised = !state.members.is_empty() || !state.news.is_empty();
    state.supervised
}
