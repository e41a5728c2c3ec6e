//! The graph behind contexts.
//!
//! A node keeps its parents alive, and is known to them only weakly, so a dropped context costs
//! its ancestors nothing. No walk over the graph recurses, or holds two locks.

use super::listeners::{Callback, Listener, Listeners};
use crate::Cause;
use multi_runtime::Lock;
use multi_runtime::contain;
use multi_runtime::generation;
use multi_runtime::idle;
use multi_runtime::offload;
use multi_runtime::{futex, timer};
use std::collections::VecDeque;
use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::{Duration, Instant};
use std::{fmt, io, mem};

/// A word in shared memory through which another process cancels a context.
#[derive(Clone, Copy)]
pub struct Remote {
    /// The context is cancelled once this holds anything but `live`. Whoever changes it wakes it.
    pub word: &'static AtomicU32,
    /// An even number. Cancelling the context in this process adds one to the word.
    pub live: u32,
    /// Fetches the reason, given `live`.
    pub cause: &'static (dyn Fn(u32) -> Cause + Sync + RefUnwindSafe),
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remote").finish_non_exhaustive()
    }
}

pub(crate) struct Node {
    /// Not zero once cancelled. It is set after the cause, and is what sleepers sleep on.
    flag: AtomicU32,
    remote: Option<Remote>,
    pub(super) deadline: Option<Instant>,
    generation: u32,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    cause: Option<Cause>,
    listeners: Listeners,
    /// Each with this node's key among its listeners. Most nodes have one.
    parent: Option<(Arc<Node>, usize)>,
    more_parents: Vec<(Arc<Node>, usize)>,
    /// How many parents may end without ending this node.
    spare_parents: usize,
    /// Whether it needs more than one parent to end.
    joins_many: bool,
    has_sleepers: bool,
    alarm: Option<timer::Alarm>,
    /// The generation in which a thread began to watch the remote word.
    watched_in: Option<u32>,
}

impl Node {
    pub(super) fn new(
        deadline: Option<Instant>,
        remote: Option<Remote>,
        spare_parents: usize,
    ) -> Arc<Self> {
        let state = Lock::new(State {
            spare_parents,
            joins_many: spare_parents > 0,
            ..State::default()
        });
        Arc::new(Self {
            flag: AtomicU32::new(0),
            remote,
            deadline,
            generation: generation(),
            state,
        })
    }

    #[inline]
    pub(super) fn word(&self) -> (&AtomicU32, u32) {
        match &self.remote {
            None => (&self.flag, 0),
            Some(remote) => (remote.word, remote.live),
        }
    }

    #[inline]
    pub(super) fn is_cancelled(&self) -> bool {
        let (word, live) = self.word();
        word.load(Acquire) != live
    }

    pub(super) fn cause(self: &Arc<Self>) -> Option<Cause> {
        if !self.is_cancelled() {
            return None;
        }
        if let Some(remote) = &self.remote
            && self.flag.load(Acquire) == 0
        {
            self.cancel(&(remote.cause)(remote.live));
        }
        self.state.lock().cause.clone()
    }

    pub(super) fn attach(self: &Arc<Self>, parent: &Arc<Self>) {
        match parent.listen(Listener::Child(Arc::downgrade(self))) {
            Ok(key) => {
                let link = (Arc::clone(parent), key);
                let mut state = self.state.lock();
                match state.parent {
                    None => state.parent = Some(link),
                    Some(_) => state.more_parents.push(link),
                }
            }
            Err((_, cause)) if self.parent_ended() => self.cancel(&cause),
            Err(_) => {}
        }
    }

    /// Counts a parent as ended, and says whether that ends this node.
    fn parent_ended(&self) -> bool {
        let mut state = self.state.lock();
        let spare = state.spare_parents;
        state.spare_parents = spare.saturating_sub(1);
        spare == 0
    }

    pub(super) fn arm(self: &Arc<Self>, deadline: Instant) {
        if deadline <= Instant::now() {
            return self.cancel(&Cause::deadline());
        }
        match timer::arm(Arc::<Self>::downgrade(self), deadline) {
            Ok(alarm) => self.state.lock().alarm = Some(alarm),
            Err(error) => self.fail("keeps deadlines", &error),
        }
    }

    /// A context that could never end in time ends now: an error is better than a hang.
    fn fail(self: &Arc<Self>, duty: &str, error: &io::Error) {
        self.cancel(&Cause::error(anyhow::anyhow!(
            "the OS refused the thread that {duty}: {error}; raise the limit on threads or memory"
        )));
    }

    /// Adds a listener, or hands it back if the node is already cancelled.
    pub(super) fn listen(self: &Arc<Self>, listener: Listener) -> Result<usize, (Listener, Cause)> {
        if let Some(cause) = self.cause() {
            return Err((listener, cause));
        }
        let mut state = self.state.lock();
        if let Some(cause) = &state.cause {
            return Err((listener, cause.clone()));
        }
        let key = state.listeners.insert(listener);
        if self.remote.is_some() && state.watched_in.replace(generation()) != Some(generation()) {
            drop(state);
            self.watch();
        }
        Ok(key)
    }

    pub(super) fn unlisten(&self, key: usize) {
        let listener = self.state.lock().listeners.remove(key);
        // Outside the lock: it may own a user's values.
        drop(listener);
    }

    /// Passes a remote cancellation on to listeners. Until there is one, no thread is needed.
    fn watch(self: &Arc<Self>) {
        let node = Arc::clone(self);
        offload(move |refusal| {
            if let Some(error) = refusal {
                return node.fail("passes cancellation on", error);
            }
            let (word, live) = node.word();
            while node.cause().is_none() {
                // SAFETY: no lock is held, and this only sleeps.
                unsafe { idle(|| futex::wait(word, true, live, None)) };
            }
        });
    }

    pub(super) fn cancel(self: &Arc<Self>, cause: &Cause) {
        self.cancel_quietly(cause).into_iter().for_each(contain);
    }

    /// Cancels this node and its descendants, and returns the users' callbacks that are now due.
    /// Nobody is woken before all are marked.
    fn cancel_quietly(self: &Arc<Self>, cause: &Cause) -> Vec<Callback> {
        let (mut callbacks, mut wakers, mut slept_on) = (Vec::new(), Vec::new(), Vec::new());
        let mut later = VecDeque::new();
        let mut next = Some(Arc::clone(self));
        while let Some(node) = next.take().or_else(|| later.pop_front()) {
            let mut state = node.state.lock();
            if state.cause.is_some() {
                continue;
            }
            state.cause = Some(cause.clone());
            node.flag.store(1, Release);
            if let Some(Remote { word, live, .. }) = node.remote {
                let _ = word.compare_exchange(live, live | 1, AcqRel, Relaxed);
            }
            let listeners = state.listeners.take();
            if state.has_sleepers || state.watched_in.is_some() {
                slept_on.push(Arc::clone(&node));
            }
            drop(state);
            for listener in listeners {
                match listener {
                    Listener::Child(child) => {
                        later.extend(child.upgrade().filter(|it| it.parent_ended()))
                    }
                    Listener::Callback {
                        call,
                        generation: made_in,
                        ..
                    } if made_in != generation() => mem::forget(call),
                    Listener::Callback {
                        call, brief: true, ..
                    } => wakers.push(call),
                    Listener::Callback { call, .. } => callbacks.push(call),
                }
            }
        }
        for node in slept_on {
            futex::wake(node.word().0, node.remote.is_some(), true);
        }
        wakers.into_iter().for_each(contain);
        callbacks
    }

    /// Catches up with a deadline or an ancestor whose cancellation is still on its way here.
    pub(super) fn refresh(self: &Arc<Self>) {
        let now = Instant::now();
        let mut next = Some(Arc::clone(self));
        while let Some(node) = next.take() {
            if let Some(cause) = node.cause() {
                return self.cancel(&cause);
            }
            if node.deadline.is_some_and(|deadline| deadline <= now) {
                return self.cancel(&Cause::deadline());
            }
            let state = node.state.lock();
            if !state.joins_many {
                next = state.parent.as_ref().map(|(parent, _)| Arc::clone(parent));
            }
        }
    }

    /// Blocks until cancelled or until `wake_at`.
    pub(super) fn sleep(self: &Arc<Self>, wake_at: Option<Instant>) {
        // A copy in a forked child has lost its timer.
        let expires = self.deadline.filter(|_| self.generation != generation());
        let until = wake_at.into_iter().chain(expires).min();
        self.state.lock().has_sleepers = true;
        let (word, live) = self.word();
        while !self.is_cancelled() {
            let left = until.map(|until| until.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                if until == expires {
                    self.cancel(&Cause::deadline());
                }
                return;
            }
            futex::wait(word, self.remote.is_some(), live, left);
        }
    }
}

impl timer::Expire for Node {
    fn expire(self: Arc<Self>) {
        let callbacks = self.cancel_quietly(&Cause::deadline());
        if !callbacks.is_empty() {
            // One that blocks must not hold up other deadlines.
            offload(|_| callbacks.into_iter().for_each(contain));
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        let (mut next, mut later) = (state.parent.take(), mem::take(&mut state.more_parents));
        while let Some((parent, key)) = next.take().or_else(|| later.pop()) {
            parent.unlisten(key);
            // Take the links of a parent that ends here too, or a long line would recurse.
            if let Some(mut parent) = Arc::into_inner(parent) {
                let state = parent.state.get_mut();
                next = state.parent.take();
                later.append(&mut state.more_parents);
            }
        }
    }
}
