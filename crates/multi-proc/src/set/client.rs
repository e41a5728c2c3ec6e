//! How threads share a set: its lock, and the handle through which each has its jobs run.

use super::jobs::{CauseText, Job, Kind};
use super::mailbox::{Mailbox, Wake};
use super::rules::Rules;
use super::state::State;
use crate::clock::{self, Anchor, MILLISECOND, Moment};
use crate::link::{BELLS, Bell, Board, Listening, SHARED_BELL, SUPERVISOR};
use multi_core::backend::{Failure, attempt, stop_on_cancel};
use multi_core::{CancelGuard, Context, ErrorKind};
use multi_runtime::{Lock, generation};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// A worker can die as it rings, or overwrite a bell, so nobody sleeps for longer.
const LONGEST_SLEEP: u64 = 250 * MILLISECOND;
/// The same for a client with no open job, whose bell no worker has a reason to touch.
const LONGEST_DOZE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct WorkerSet(Arc<Shared>);

struct Shared {
    state: Lock<State>,
    board: Arc<Board>,
    /// The last bell that has been given out, and those that have come back.
    bells: Lock<(usize, Vec<usize>)>,
    generation: u32,
}

impl WorkerSet {
    pub fn new(rules: Rules, board: Board) -> Self {
        let board = Arc::new(board);
        Self(Arc::new(Shared {
            state: Lock::new(State::new(rules, Arc::clone(&board))),
            board,
            bells: Lock::new((SHARED_BELL, Vec::new())),
            generation: generation(),
        }))
    }

    /// Whether this is a forked child's copy. The workers are not its children, their memory is
    /// not mapped in it, and the lock may be held.
    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.0.generation != generation()
    }

    pub fn check_process(&self) -> Result<(), Failure> {
        let message = "a forked child cannot use its parent's pool; build a pool in the child";
        match self.is_inherited() {
            true => Err(Failure::text(ErrorKind::NotStarted, message)),
            false => Ok(()),
        }
    }

    #[inline]
    fn own(&self) -> &Shared {
        assert!(
            !self.is_inherited(),
            "a forked child cannot go on with its parent's tasks"
        );
        &self.0
    }

    pub fn board(&self) -> &Arc<Board> {
        &self.own().board
    }

    /// Calls `change` under the lock, and then tells whoever needs to know.
    #[inline]
    pub fn with<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.own().state.lock();
        let result = change(&mut state);
        state.post();
        let log = std::mem::take(&mut state.log);
        if state.supervisor_due > 0
            && (state.due < state.supervisor_due
                || !state.wakers.is_empty()
                || state.wants_worker()
                || state.is_over())
            && let Some(socket) = state
                .descriptors
                .socket
                .as_ref()
                .map(|ends| Arc::clone(&ends.1))
        {
            state.supervisor_due = 0;
            drop(state);
            socket.wake();
        } else {
            drop(state);
        }
        log.emit();
        result
    }

    fn cancel(&self, id: u64, cause: CauseText) {
        if !self.is_inherited() {
            self.with(|state| state.cancel(id, cause));
        }
    }

    /// Steps until `check` finds what it wants, or until `deadline`. It asks again when a worker
    /// comes or goes, and in a closed set when a job ends.
    pub fn wait_for<R>(
        &self,
        deadline: Moment,
        mut check: impl FnMut(&mut State) -> Option<R>,
    ) -> Option<R> {
        let bell = self.board().bell(SHARED_BELL);
        loop {
            let heard = bell.rings();
            let (found, due) = self.with(|state| {
                state.step();
                state.post();
                (check(state), state.due)
            });
            if found.is_some() || clock::now() >= deadline {
                return found;
            }
            bell.wait(heard, wake_up(deadline.min(due)), true);
        }
    }

    /// Drops the set here and now. No client may be left, but one's cancellation may be under way.
    pub fn release(self) {
        if !self.is_inherited() {
            let shared = Arc::clone(&self.0);
            drop(self);
            drop_last(shared);
        }
    }

    fn take_bell(&self) -> usize {
        let (last, free) = &mut *self.own().bells.lock();
        let new = || {
            *last = BELLS.min(*last + 1);
            Some(*last).filter(|&bell| bell < BELLS)
        };
        free.pop().or_else(new).unwrap_or(SHARED_BELL)
    }
}

/// Waits for the other holders, which must be about to let go, and drops the value on this thread.
pub(crate) fn drop_last<T>(mut shared: Arc<T>) {
    while let Err(again) = Arc::try_unwrap(shared) {
        shared = again;
        std::thread::sleep(Duration::from_micros(20));
    }
}

fn wake_up(deadline: Moment) -> Instant {
    Instant::now() + Duration::from_nanos(deadline.saturating_sub(clock::now()).min(LONGEST_SLEEP))
}

impl Drop for WorkerSet {
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(Arc::clone(&self.0));
        }
    }
}

/// One call, map or group, as its caller holds it. Dropping it cancels its jobs without waiting.
pub(crate) struct Client {
    pub set: WorkerSet,
    pub mailbox: Arc<Mailbox>,
    /// Its number, once the set has accepted it and until it has ended.
    id: Option<u64>,
    /// `SUPERVISOR` if no thread waits for it.
    bell: usize,
    heard: AtomicU32,
    on_cancel: Option<CancelGuard>,
}

impl Client {
    pub fn new(set: &WorkerSet) -> Self {
        Self {
            set: set.clone(),
            mailbox: Arc::new(Mailbox::new(Wake::Nobody)),
            id: None,
            bell: SUPERVISOR,
            heard: AtomicU32::new(0),
            on_cancel: None,
        }
    }

    /// Makes it one that a thread can wait for.
    pub fn take_bell(&mut self) {
        if self.bell == SUPERVISOR {
            self.bell = self.set.take_bell();
            self.hear();
            self.mailbox.set_wake(Wake::Bell(self.bell));
        }
    }

    /// Joins the set, with the one job of a `call` or for many. A pool's jobs run in `directory`.
    pub fn open(&mut self, call: Option<Job>, directory: &[u8]) -> Result<(), Failure> {
        let id = self.set.with(|state| {
            let kind = if call.is_some() { Kind::Call } else { Kind::Many };
            if state.closed {
                return Err(Failure::text(ErrorKind::NotStarted, "the pool has been shut down"));
            }
            if kind == Kind::Call && state.is_overloaded() {
                let calls = state.rules.queue;
                let message = format!("the pool's queue of {calls} calls is full; try again later, or raise `queue` or `workers`");
                return Err(Failure::text(ErrorKind::Overloaded, message));
            }
            let id = state.jobs.open(kind, Arc::clone(&self.mailbox), directory);
            state.staffing.try_again();
            if let Some(job) = call {
                state.push(id, std::iter::once(job));
                state.dispatch(clock::now());
            }
            Ok(id)
        });
        self.id = Some(id?);
        Ok(())
    }

    pub fn id(&self) -> u64 {
        self.id.expect("it is open")
    }

    /// Has its jobs cancelled with `context`.
    pub fn follow(&mut self, context: &Context) {
        let (set, id, ended) = (Arc::downgrade(&self.set.0), self.id(), context.clone());
        let same_set = set.clone();
        let withdraw = move || {
            if let Some(set) = same_set.upgrade() {
                WorkerSet(set).with(|state| state.jobs.skip_unclaimed(id));
            }
        };
        let stop = move || {
            let cause = cause_text(&ended);
            if let Some(set) = set.upgrade() {
                WorkerSet(set).cancel(id, cause);
            }
        };
        self.on_cancel = Some(stop_on_cancel(context, withdraw, stop));
    }

    /// Cancels its jobs for the cause of `context`, which has ended.
    pub fn cancel_for(&self, context: &Context) {
        self.set.cancel(self.id(), cause_text(context));
    }

    pub fn cancel(&self, why: &str) {
        self.set.cancel(self.id(), Some(why.into()));
    }

    /// Says that the set has forgotten it, as it does a call that has its reply.
    pub fn forget(&mut self) {
        self.id = None;
    }

    /// How many of its jobs have no reply.
    #[inline]
    pub fn open_jobs(&self, state: &State) -> usize {
        state.jobs.open_in(self.id())
    }

    /// The bell that workers ring for its jobs. Past the last one, the supervisor passes it on.
    #[inline]
    pub fn job_bell(&self) -> u16 {
        (if self.bell == SHARED_BELL {
            SUPERVISOR
        } else {
            self.bell
        }) as u16
    }

    pub fn bell(&self) -> &Bell {
        self.set.board().bell(self.bell)
    }

    pub fn listen(&self, listening: Listening) {
        self.bell().listen(listening);
    }

    /// Forgets the rings so far. Look for replies afterwards.
    #[inline]
    pub fn hear(&self) {
        self.heard.store(self.bell().rings(), Relaxed);
    }

    pub fn has_rung(&self) -> bool {
        self.heard.load(Relaxed) != self.bell().rings()
    }

    /// Blocks until its bell has rung since it was last heard, or until `deadline`, or for a while.
    pub fn sleep(&self, deadline: Moment, spin: bool) {
        self.bell()
            .wait(self.heard.load(Relaxed), wake_up(deadline), spin);
        self.hear();
    }

    /// As [`sleep`](Self::sleep), while it has no open job. Whoever adds one must ring.
    pub fn doze(&self) {
        if self.bell == SHARED_BELL {
            return self.sleep(clock::NEVER, true);
        }
        let heard = self.heard.load(Relaxed);
        self.bell().wait(heard, Instant::now() + LONGEST_DOZE, true);
        self.hear();
    }

    /// The deadline of `context`, as workers read it.
    pub fn deadline(context: &Context) -> Moment {
        context
            .deadline()
            .map_or(clock::NEVER, |it| Anchor::get().moment(Some(it)))
    }
}

/// This runs users' code.
fn cause_text(context: &Context) -> CauseText {
    let cause = context.cause().filter(|cause| !cause.is_deadline())?;
    Some(attempt(|| cause.to_string()).map_or("cancelled".into(), Arc::from))
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.set.is_inherited() {
            // Their locks may be held.
            return std::mem::forget((Arc::clone(&self.mailbox), self.on_cancel.take()));
        }
        // Or the set could be the one to drop a waker, under its lock.
        self.mailbox.set_wake(Wake::Nobody);
        if let Some(id) = self.id {
            self.set.with(|state| {
                if state.jobs.open_in(id) > 0 {
                    state.cancel(id, Some("the call was dropped".into()));
                }
                state.jobs.close(id);
                // The workers of a closed set may now leave.
                state.due *= u64::from(!state.closed);
            });
        }
        if ![SUPERVISOR, SHARED_BELL].contains(&self.bell) {
            self.set.0.bells.lock().1.push(self.bell);
        }
    }
}
