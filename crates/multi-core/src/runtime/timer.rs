//! One thread that cancels contexts at their deadlines, so that looking at one reads no clock.

use super::gate::rest;
use super::per_process::PerProcess;
use super::service::{errand, spawn_service};
use crate::context::{Cause, Node};
use crate::error::panic::contain;
use crate::sync::Lock;
use crate::sys;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Instant;

static TIMER: PerProcess<Timer> = PerProcess::new();

#[derive(Default)]
struct Timer {
    state: Lock<State>,
    /// Changes when the thread must get up earlier than it planned.
    replan: AtomicU32,
}

#[derive(Default)]
struct State {
    due: BTreeMap<(Instant, u64), Weak<Node>>,
    /// Tells equal deadlines apart.
    serial: u64,
    started: bool,
    wakes_at: Option<Instant>,
}

/// Has `node` cancelled at `deadline`. Fails if the OS refuses the timer's thread.
pub(crate) fn arm(node: &Arc<Node>, deadline: Instant) -> io::Result<Alarm> {
    let timer = TIMER.get();
    let mut state = timer.state.lock();
    if !state.started {
        spawn_service("multi-timer", || timer.run())?;
        state.started = true;
    }
    state.serial += 1;
    let key = (deadline, state.serial);
    state.due.insert(key, Arc::downgrade(node));
    if state.wakes_at.is_none_or(|planned| deadline < planned) {
        state.wakes_at = Some(deadline);
        timer.replan.fetch_add(1, Relaxed);
        drop(state);
        sys::wake(&timer.replan, false, false);
    }
    Ok(Alarm { key, timer })
}

/// Withdraws a deadline when dropped.
pub(crate) struct Alarm {
    key: (Instant, u64),
    timer: &'static Timer,
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if std::ptr::eq(self.timer, TIMER.get()) {
            self.timer.state.lock().due.remove(&self.key);
        }
    }
}

impl Timer {
    fn run(&self) {
        loop {
            let now = Instant::now();
            let mut state = self.state.lock();
            if let Some(first) = state.due.first_entry().filter(|first| first.key().0 <= now) {
                let node = first.remove();
                drop(state);
                contain(|| expire(&node));
                continue;
            }
            // An earlier plan is kept even if its context has gone: with short-lived contexts,
            // dropping it would have the next one wake this thread again.
            let next = state.due.first_key_value().map(|(key, _)| key.0);
            let planned = state.wakes_at.filter(|&planned| planned > now);
            state.wakes_at = next.into_iter().chain(planned).min();
            let left = state.wakes_at.map(|at| at - now);
            let plan = self.replan.load(Relaxed);
            drop(state);
            // SAFETY: the lock is released, and this only sleeps.
            unsafe { rest(|| sys::wait(&self.replan, false, plan, left)) };
        }
    }
}

fn expire(node: &Weak<Node>) {
    let Some(node) = node.upgrade() else { return };
    let callbacks = node.cancel_quietly(&Cause::deadline());
    if !callbacks.is_empty() {
        // One that blocks must not hold up other deadlines.
        errand(|_| callbacks.into_iter().for_each(contain));
    }
}
