//! The entries of one call or map that the logger has not had, and who is to hand them over.

use super::caller::Caller;
use super::reader::Item;
use super::thread;
use multi_os::clock::{MILLISECOND, Moment};
use multi_runtime::{LocalEvent, Lock, PerProcess, contain};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::{Duration, Instant};

/// A queue with this many bytes is full.
const CAPACITY: usize = 512 << 10;
/// While no queue may be full, a confined worker's entries are dropped past this many bytes.
const MOST_OF_CONFINED: usize = 64 * CAPACITY;

/// How long entries wait for the caller of a map that is busy with something else, before the log's
/// thread takes them. That caller may hold a lock which the logger needs, and which it can take again.
const CALLER_ABSENT_AFTER: u64 = 20 * MILLISECOND;

/// How many calls are open that a logger has made. No queue is full meanwhile, or the task that
/// fills one could keep the very worker that the logger waits for.
pub(super) static CALLS_OF_LOGGERS: PerProcess<AtomicUsize> = PerProcess::new();

pub struct Queue {
    state: Lock<State>,
    /// Notified when a thread has handed over its batch.
    emitted: LocalEvent,
}

#[derive(Default)]
struct State {
    items: Vec<Item>,
    bytes: usize,
    /// When the first of them came.
    since: Moment,
    /// Dropping it runs users' code.
    caller: Option<Arc<Caller>>,
    /// How many threads wait for its call, and take the entries as they come.
    waiters: usize,
    /// Whether one is likely to come back and do so.
    expects_waiter: bool,
    /// Whether a thread is handing over a batch. One does at a time, so that their order holds.
    is_emitting: bool,
    /// Whether the log's thread has it on its list, and whether a [`Backlog`](super::Backlog) has.
    is_scheduled: bool,
    is_in_backlog: bool,
    /// Whether the log's thread has been stuck, so that no outcome waits for that any more.
    has_given_up: bool,
    waker: Option<Waker>,
}

impl State {
    fn is_idle(&self) -> bool {
        self.items.is_empty() && !self.is_emitting
    }

    fn schedule(&mut self, queue: &Arc<Queue>) {
        if self.waiters == 0 && !self.items.is_empty() && !self.is_scheduled {
            let queue = Arc::clone(queue);
            self.is_scheduled = thread::run(move || queue.emit_on_thread()).is_ok();
        }
    }
}

/// What [`Queue::push`] has found.
pub(super) struct Pushed {
    pub is_first: bool,
    pub is_new_to_backlog: bool,
    pub is_full: bool,
}

impl Queue {
    pub(super) fn new(caller: Caller, expects_waiter: bool) -> Arc<Self> {
        let state = State {
            caller: (!caller.is_plain()).then(|| Arc::new(caller)),
            expects_waiter,
            ..State::default()
        };
        Arc::new(Self {
            state: Lock::new(state),
            emitted: LocalEvent::default(),
        })
    }

    pub(super) fn is_full(&self) -> bool {
        self.state.lock().bytes >= CAPACITY && CALLS_OF_LOGGERS.get().load(Relaxed) == 0
    }

    pub(super) fn push(self: &Arc<Self>, item: Item, now: Moment) -> Pushed {
        let mut state = self.state.lock();
        let is_first = state.items.is_empty();
        if is_first {
            state.since = now;
        }
        if !item.is_confined || state.bytes < MOST_OF_CONFINED {
            state.bytes += item.bytes.len() + size_of::<Item>();
            state.items.push(item);
        }
        if !state.expects_waiter {
            state.schedule(self);
        }
        Pushed {
            is_first,
            is_new_to_backlog: !mem::replace(&mut state.is_in_backlog, true),
            is_full: state.bytes >= CAPACITY,
        }
    }

    /// Sees to it that somebody takes its entries, and says whether to ask again. If no thread
    /// `can_emit`, its future need not wait for them, and its waker goes to `wakers`.
    pub(super) fn check(
        self: &Arc<Self>,
        can_emit: bool,
        wakers: &mut Vec<Waker>,
        now: Moment,
    ) -> bool {
        let mut state = self.state.lock();
        let is_waiting = state.waiters == 0 && !state.items.is_empty();
        if is_waiting && (!state.expects_waiter || now > state.since + CALLER_ABSENT_AFTER) {
            state.expects_waiter = false;
            state.schedule(self);
        }
        if !can_emit && (state.is_scheduled || state.is_emitting) {
            state.has_given_up = true;
            wakers.extend(state.waker.take());
            state.is_in_backlog = false;
        } else {
            state.is_in_backlog = !state.is_idle();
        }
        state.is_in_backlog
    }

    pub(super) fn add_waiter(&self) {
        self.state.lock().waiters += 1;
    }

    pub(super) fn remove_waiter(&self, comes_back: bool) {
        let mut state = self.state.lock();
        (state.waiters, state.expects_waiter) = (state.waiters - 1, comes_back);
    }

    /// Hands over its entries on this thread, after those that another is handing over, unless
    /// that one is stuck. It may well be stuck on a lock that this one holds.
    #[inline]
    pub(super) fn emit_here(&self) {
        let mut state = self.state.lock();
        while state.is_emitting && !thread::is_stuck() && !thread::is_in_logger() {
            drop(state);
            let deadline = Instant::now() + Duration::from_millis(50);
            (self.emitted).wait_until(Some(deadline), || !self.state.lock().is_emitting);
            state = self.state.lock();
        }
        if !state.items.is_empty() {
            self.emit(state, false);
        }
    }

    fn emit_on_thread(&self) {
        let mut state = self.state.lock();
        state.is_scheduled = false;
        if state.waiters == 0 && !state.is_emitting {
            self.emit(state, true);
        }
    }

    fn emit(&self, mut state: multi_runtime::LockGuard<'_, State>, is_on_thread: bool) {
        let is_turn = !mem::replace(&mut state.is_emitting, true);
        let (items, caller) = (
            mem::take(&mut state.items),
            Arc::clone(state.caller.get_or_insert_default()),
        );
        state.bytes = 0;
        drop(state);
        for item in items {
            thread::as_logger(is_on_thread, || caller.emit(&item));
        }
        contain(|| drop(caller));
        let mut state = self.state.lock();
        state.is_emitting &= !is_turn;
        let is_idle = state.is_idle();
        let waker = state.waker.take_if(|_| is_idle);
        drop(state);
        self.emitted.notify();
        contain(|| waker.into_iter().for_each(Waker::wake));
    }

    /// Whether a future need wait no longer for its entries. If it must, `waker` is woken.
    pub(super) fn poll(self: &Arc<Self>, waker: &Waker) -> bool {
        let is_done = |state: &State| state.is_idle() || state.has_given_up;
        if is_done(&self.state.lock()) {
            return true;
        }
        let (mut waker, mut state) = (Some(waker.clone()), self.state.lock());
        state.schedule(self);
        if !state.is_scheduled && !state.is_emitting {
            // The OS has refused the log's thread.
            self.emit(state, false);
            return true;
        }
        mem::swap(&mut state.waker, &mut waker);
        let is_done = is_done(&state);
        drop(state);
        is_done
    }

    /// Lets go of its waker. If no more entries will come, and all have been handed over, it lets go
    /// of the caller's span too.
    pub(super) fn close(&self, is_over: bool) {
        let mut state = self.state.lock();
        let is_done = is_over && state.is_idle();
        let dropped = (state.waker.take(), state.caller.take_if(|_| is_done));
        drop(state);
        contain(|| drop(dropped));
    }
}

/// Any thread may be the last to hold it, even under a set's lock.
impl Drop for Queue {
    fn drop(&mut self) {
        if let Some(caller) = self.state.get_mut().caller.take_if(|it| it.has_spans()) {
            let _ = thread::run(move || drop(caller));
        }
    }
}
