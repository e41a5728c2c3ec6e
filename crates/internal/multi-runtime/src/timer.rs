//! One thread that acts on deadlines, so that those who have one need not read the clock.

use super::gate::idle;
use super::per_process::PerProcess;
use crate::daemon::spawn_daemon;
use crate::lock::Lock;
use crate::settings::{ThreadSettings, reset_scheduling};
use crate::sys;
use crate::unwind::contain;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Instant;

static TIMER: PerProcess<Timer> = PerProcess::new();

#[derive(Debug, Default)]
struct Timer {
    state: Lock<State>,
    /// Changes when the thread must get up earlier than it planned.
    replan: AtomicU32,
}

#[derive(Debug, Default)]
struct State {
    due: BTreeMap<(Instant, u64), Weak<dyn Expire>>,
    /// Tells equal deadlines apart.
    serial: u64,
    /// How many threads have been started. Only the latest stays.
    threads: u32,
    /// Whether that one's starter had the program's priority. A lowered one may be for good.
    has_usual_priority: bool,
    wakes_at: Option<Instant>,
}

/// Something that has a deadline.
pub trait Expire: Send + Sync {
    /// Called on the timer's thread, so it must not block.
    fn expire(self: Arc<Self>);
}

/// Has `target` expire at `deadline`, unless it is gone by then.
///
/// # Errors
///
/// The OS refused the timer's thread.
pub fn arm(target: Weak<dyn Expire>, deadline: Instant) -> io::Result<Alarm> {
    let timer = TIMER.get();
    let mut state = timer.state.lock();
    if !state.has_usual_priority {
        let is_usual = |ours: ThreadSettings| ours.priority == ThreadSettings::program().priority;
        if state.threads == 0 || is_usual(ThreadSettings::remembered()) {
            timer.start_thread(&mut state, is_usual(ThreadSettings::read()))?;
        }
    }
    state.serial += 1;
    let key = (deadline, state.serial);
    state.due.insert(key, target);
    if state.wakes_at.is_none_or(|planned| deadline < planned) {
        state.wakes_at = Some(deadline);
        timer.replan.fetch_add(1, Relaxed);
        drop(state);
        sys::wake(&timer.replan, false, false);
    }
    Ok(Alarm { key, timer })
}

/// A process's deadlines, for a child that it forks to keep.
#[derive(Clone, Copy, Debug)]
pub struct Deadlines(&'static Timer);

impl Deadlines {
    /// This process's.
    pub fn get() -> Self {
        Self(TIMER.get())
    }

    /// In the child, makes them its own. No thread is started: call [`expire_due`] for them.
    pub fn inherit(self) {
        // Only a thread that the user has vouched for can have been caught with the lock.
        if let Some(mut parents) = self.0.state.try_lock().filter(|it| !it.due.is_empty()) {
            let mut state = TIMER.get().state.lock();
            (state.due, state.serial) = (std::mem::take(&mut parents.due), parents.serial);
        }
    }
}

/// Does the timer's work on the calling thread, and says when the next deadline is.
pub fn expire_due() -> Option<Instant> {
    TIMER.get().expire_due()
}

/// Withdraws a deadline when dropped.
#[derive(Debug)]
pub struct Alarm {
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
    /// Starts the first thread, or one that takes over from a thread with another priority.
    #[cold]
    fn start_thread(&'static self, state: &mut State, has_usual_priority: bool) -> io::Result<()> {
        let number = state.threads + 1;
        match spawn_daemon("multi-timer", move || self.run(number)) {
            Ok(()) => {
                (state.threads, state.has_usual_priority) = (number, has_usual_priority);
                self.replan.fetch_add(1, Relaxed);
                sys::wake(&self.replan, false, true);
            }
            Err(error) if number == 1 => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }

    fn expire_due(&self) -> Option<Instant> {
        loop {
            let mut state = self.state.lock();
            let first = state.due.first_entry()?;
            if first.key().0 > Instant::now() {
                return Some(first.key().0);
            }
            let target = first.remove();
            drop(state);
            contain(|| target.upgrade().into_iter().for_each(Expire::expire));
        }
    }

    fn run(&self, number: u32) {
        reset_scheduling();
        loop {
            self.expire_due();
            let now = Instant::now();
            let mut state = self.state.lock();
            if state.threads != number {
                return;
            }
            // An earlier plan is kept even if its target has gone: with short-lived ones,
            // dropping it would have the next one wake this thread again.
            let next = state.due.first_key_value().map(|(key, _)| key.0);
            let planned = state.wakes_at.filter(|&planned| planned > now);
            state.wakes_at = next.into_iter().chain(planned).min();
            let left = state.wakes_at.map(|at| at.saturating_duration_since(now));
            let plan = self.replan.load(Relaxed);
            drop(state);
            // SAFETY: the lock is released, and this only sleeps.
            unsafe { idle(|| sys::wait(&self.replan, false, plan, left)) };
        }
    }
}
