//! The handle through which one thread runs a squad.

use super::state::{Idle, State};
use super::{Member, Squad, supervisor};
use crate::clock::{self, Anchor, MILLISECOND, Moment};
use crate::link::Bell;
use crate::options::Options;
use crate::sys::Handle;
use multi_core::CancelGuard;
use multi_core::backend::{Config, Failure, Label, Report, Roll, Task, attempt, wake_on_cancel};
use multi_runtime::{Lock, LockGuard};
use std::cell::{Cell, OnceCell};
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The supervisor leaves a squad alone for this long after its owner's step.
const ATTENTION: u64 = 2 * MILLISECOND;

/// Dropping it stops the jobs that are left, and blocks until every worker has been reaped or
/// given back.
pub(crate) struct Owner {
    pub(super) squad: Arc<Squad>,
    bell: OnceCell<Bell>,
    supervised: Cell<bool>,
    _on_cancel: CancelGuard,
}

/// What to wait for after a step.
pub(super) struct Lull {
    pub stirred: bool,
    heard: u32,
    until: Moment,
    /// How long nothing has happened.
    quiet: u64,
    /// A worker that is exiting rings no more.
    leaving: Option<Option<Arc<Handle>>>,
}

impl Owner {
    pub fn new(config: &Config, options: Arc<Options>) -> Self {
        let state = State {
            sweep_at: clock::NEVER,
            ..State::default()
        };
        let squad = Arc::new(Squad {
            roll: Roll::new(config),
            options,
            state: Lock::new(state),
        });
        let weak = Arc::downgrade(&squad);
        let _on_cancel = wake_on_cancel(squad.roll.judge().context(), move || {
            weak.upgrade().inspect(|squad| squad.pass_on_cancellation());
        });
        Self {
            squad,
            bell: OnceCell::new(),
            supervised: Cell::new(false),
            _on_cancel,
        }
    }

    pub fn roll(&self) -> &Roll {
        &self.squad.roll
    }

    pub fn options(&self) -> &Options {
        &self.squad.options
    }

    pub(super) fn state(&self) -> LockGuard<'_, State> {
        self.squad.state.lock()
    }

    /// The bell that the workers ring. The first call sets it to what `make` gives.
    pub fn bell(&self, make: impl FnOnce() -> Result<Bell, Failure>) -> Result<&Bell, Failure> {
        if let Some(bell) = self.bell.get() {
            return Ok(bell);
        }
        let bell = make()?;
        self.state().bell = Some(bell.clone());
        Ok(self.bell.get_or_init(|| bell))
    }

    /// Call this before any worker joins, if the owner may be busy while it runs.
    pub fn supervise(&self) -> Result<(), Failure> {
        if !self.supervised.get() {
            let refused = "the OS refused the thread that supervises processes; raise the limit on threads or memory";
            supervisor::start().map_err(|error| Failure::refused(refused, &error))?;
            self.supervised.set(true);
        }
        Ok(())
    }

    /// Adds a worker. The next step puts it to work.
    pub fn join(&self, mut member: Member) {
        let deadline = self.roll().judge().context().deadline();
        let deadline = deadline.map_or(clock::NEVER, |_| Anchor::get().moment(deadline));
        member
            .worker
            .brief(deadline, self.bell.get().map_or(0, Bell::number));
        member.joined_at = clock::now();
        let mut state = self.state();
        (state.stirred_at, state.attended_until) = (member.joined_at, member.joined_at + ATTENTION);
        state.members.push(member);
        if self.supervised.get() && !mem::replace(&mut state.supervised, true) {
            supervisor::enrol(&self.squad);
        }
    }

    /// Ends a group's task for which no process was started.
    pub fn end(&self, label: Label, report: Report<Vec<u8>>, task: Task<()>) {
        self.squad.end(label, report, task);
    }

    /// The reports that have come in since the last call.
    pub fn take_reports(&self) -> Vec<(Label, Report<Vec<u8>>)> {
        mem::take(&mut self.state().reports)
    }

    /// Does all that can be done without waiting for a worker.
    pub fn catch_up(&self) {
        self.step();
    }

    pub(super) fn step(&self) -> Lull {
        let (squad, heard) = (&*self.squad, self.bell.get().map_or(0, Bell::rings));
        let mut state = self.state();
        let now = clock::now();
        let stirred = state.step(now, &squad.options, squad.roll.judge().task_timeout());
        state.attended_until = now + ATTENTION;
        let leaving = state
            .members
            .iter()
            .find(|member| member.worker.is_leaving());
        let leaving = leaving.map(|member| member.worker.handle().cloned());
        let lull = Lull {
            stirred,
            heard,
            until: state.sweep_at,
            quiet: now.saturating_sub(state.stirred_at),
            leaving,
        };
        if !state.news.is_empty() && !mem::replace(&mut state.settling, true) {
            squad.settle(state);
        }
        lull
    }

    /// Blocks until there may be more to do, or until `deadline`.
    pub(super) fn pause(&self, lull: Lull, deadline: Option<Instant>) {
        let Some(bell) = self.bell.get() else { return };
        let (now, millisecond) = (Instant::now(), Duration::from_millis(1));
        let mut time = Duration::from_nanos(lull.until.saturating_sub(clock::now()));
        time = deadline.map_or(time, |deadline| {
            time.min(deadline.saturating_duration_since(now))
        });
        if lull.quiet > MILLISECOND {
            self.state().attended_until = lull.until + ATTENTION;
        }
        match lull.leaving {
            Some(Some(handle)) if bell.rings() == lull.heard => {
                handle.wait(Some(time.min(millisecond)))
            }
            Some(None) if lull.quiet < MILLISECOND / 5 => std::thread::yield_now(),
            Some(None) => bell.wait(
                lull.heard,
                now + time.min(Duration::from_nanos(lull.quiet / 4)),
                false,
            ),
            _ => bell.wait(lull.heard, now + time, lull.quiet < MILLISECOND),
        }
    }

    /// Steps until `ready` is true or `deadline` passes, and says which.
    pub fn attend(&self, deadline: Option<Instant>, mut ready: impl FnMut() -> bool) -> bool {
        while !ready() {
            let lull = self.step();
            if ready() {
                break;
            }
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return false;
            }
            self.pause(lull, deadline);
        }
        true
    }

    /// Blocks until the workers have started up, and gives the reason if one could not.
    pub fn wait_for_start(&self) -> Result<(), Failure> {
        self.attend(None, || {
            let state = self.state();
            !state.false_starts.is_empty()
                || state
                    .members
                    .iter()
                    .all(|it| !it.worker.is_starting() && !it.worker.is_leaving())
        });
        let false_start = self.state().false_starts.pop();
        false_start.map_or(Ok(()), |reply| Err(self.squad.false_start(reply)))
    }

    /// Blocks until every worker has exited, even those that a pool has lent.
    pub fn dismiss_all(&self) {
        self.release(Idle::Exit);
    }

    /// Blocks until every worker is back in its pool, or has exited.
    pub fn give_back_all(&self) {
        self.release(Idle::Return);
    }

    /// Blocks until no worker is left.
    pub(super) fn release(&self, how: Idle) {
        self.state().idle = how;
        self.attend(None, || {
            let state = self.state();
            state.members.is_empty() && state.news.is_empty()
        });
        self.state().idle = Idle::Stay;
    }
}

impl Squad {
    fn pass_on_cancellation(&self) {
        let Some(cause) = self.roll.judge().context().cause() else {
            return;
        };
        let text = || attempt(|| cause.to_string()).unwrap_or_else(|_| "cancelled".to_owned());
        let text = (!cause.is_deadline()).then(text);
        let mut state = self.state.lock();
        state.cancelled = Some(text);
        state.step(
            clock::now(),
            &self.options,
            self.roll.judge().task_timeout(),
        );
        state.ring();
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.roll().is_inherited() {
            // The workers are not this process's children, and their links are not mapped in it.
            return mem::forget(Arc::clone(&self.squad));
        }
        self.state()
            .cancelled
            .get_or_insert_with(|| Some("its map was abandoned".to_owned()));
        self.release(Idle::Return);
        let mut state = self.state();
        let unread = (mem::take(&mut state.reports), state.bell.take());
        drop(state);
        super::settle::discard(unread);
    }
}
