//! The graph behind contexts.
//!
//! A node keeps its parents alive, and is known to them only weakly, so a dropped context costs
//! its ancestors nothing. No walk over the graph recurses, or holds the locks of two nodes.

use super::listeners::{Callback, Listener};
use super::remote::Remote;
use crate::error::Cause;
use multi_runtime::{Latch, Lock, PerProcess, generation, offload, timer};
use slab::Slab;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use std::{io, mem};

/// Held, before any node's lock, while a cancellation spreads or a line is shortened. So whoever
/// holds it and finds a node cancelled knows that its descendants are. No user's code runs under it.
static GRAPH: PerProcess<Lock<()>> = PerProcess::new();

/// How many nodes a line gains, at least, before those that nobody holds are taken out of it.
const SHORTEN_AFTER: u32 = 64;

pub(super) struct Node {
    /// It is set after the cause, unless another process sets it.
    pub cancelled: Latch,
    remote: Option<Remote>,
    pub deadline: Option<Instant>,
    /// That in which its deadline is kept.
    generation: AtomicU32,
    state: Lock<State>,
}

/// A parent, and the child's key among its listeners.
type Edge = (Arc<Node>, usize);

#[derive(Default)]
struct State {
    cause: Option<Cause>,
    listeners: Slab<Listener<Node>>,
    /// Most nodes have one.
    parent: Option<Edge>,
    more_parents: Vec<Edge>,
    /// How many parents may end without ending this node.
    spare_parents: usize,
    /// Whether it needs more than one parent to end.
    joins_many: bool,
    /// How many more generations of descendants there can be before their line is shortened.
    shorten_in: u32,
    alarm: Option<timer::Alarm>,
    /// The generation in which a thread began to watch the remote word.
    watched_in: Option<u32>,
}

/// What is left of a cancellation once every node is marked. Finish it with no lock held.
#[derive(Default)]
#[must_use]
pub(crate) struct Cancellation {
    /// All that it has reached. The last hold on one may drop a user's cause.
    nodes: Vec<Arc<Node>>,
    callbacks: Vec<Callback>,
}

impl Cancellation {
    /// Wakes whoever waits, and returns the users' callbacks.
    fn wake(mut self) -> Vec<Callback> {
        self.nodes.iter().for_each(|node| node.cancelled.wake());
        let wakers = self.callbacks.extract_if(.., |it| it.only_wakes);
        let second_steps = Vec::from_iter(wakers.filter_map(Callback::begin));
        second_steps.into_iter().for_each(Callback::run);
        self.callbacks
    }

    fn finish(self) {
        self.wake().into_iter().for_each(Callback::run);
    }

    /// For a thread that others depend on: users' callbacks, which may block, run on another.
    pub fn finish_elsewhere(self) {
        let callbacks = self.wake();
        if !callbacks.is_empty() {
            offload(|_| callbacks.into_iter().for_each(Callback::run));
        }
    }
}

impl State {
    /// Cancels `node`, whose state this is, unless it has been. Its listeners go to `rest`.
    fn mark(&mut self, node: &Node, cause: &Cause, rest: &mut Cancellation) {
        if self.cause.is_some() {
            return;
        }
        self.cause = Some(cause.clone());
        node.cancelled.set();
        for (_, listener) in mem::take(&mut self.listeners) {
            match listener {
                Listener::Child(child) => rest.nodes.extend(child.upgrade()),
                Listener::Callback(callback) => rest.callbacks.extend(callback.into_own()),
            }
        }
    }

    /// Counts a parent as ended, and says whether that ends this node.
    fn parent_ended(&mut self) -> bool {
        let spare = self.spare_parents;
        self.spare_parents = spare.saturating_sub(1);
        spare == 0
    }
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
            shorten_in: SHORTEN_AFTER,
            ..State::default()
        });
        Arc::new(Self {
            cancelled: remote.map_or_else(Latch::default, |it| Latch::shared(it.word, it.live)),
            remote,
            deadline,
            generation: generation().into(),
            state,
        })
    }

    /// Has it follow `remote` from now on, unless it has been cancelled or listened to.
    #[inline]
    pub(super) fn renew(&mut self, remote: Remote, deadline: Option<Instant>) -> bool {
        let state = self.state.get_mut();
        let is_unused =
            self.remote.is_some() && state.cause.is_none() && state.watched_in.is_none();
        if is_unused {
            self.cancelled = Latch::shared(remote.word, remote.live);
            (self.remote, self.deadline) = (Some(remote), deadline);
        }
        is_unused
    }

    pub(super) fn cause(self: &Arc<Self>) -> Option<Cause> {
        if !self.cancelled.is_set() {
            return None;
        }
        let known = self.state.lock().cause.clone();
        known.or_else(|| {
            let remote = self.remote?;
            self.cancel(&(remote.cause)(remote.live));
            self.state.lock().cause.clone()
        })
    }

    pub(super) fn attach(self: &Arc<Self>, parent: &Arc<Self>) {
        let (key, shorten_in) = match parent.listen(Listener::Child(Arc::downgrade(self))) {
            Ok((key, 0)) => (key, parent.shorten_line()),
            Ok((key, shorten_in)) => (key, shorten_in - 1),
            Err((_, cause)) => {
                if self.state.lock().parent_ended() {
                    self.cancel(&cause);
                }
                return;
            }
        };
        let edge = (Arc::clone(parent), key);
        let mut state = self.state.lock();
        match state.parent {
            None => (state.parent, state.shorten_in) = (Some(edge), shorten_in),
            Some(_) => state.more_parents.push(edge),
        }
        drop(state);
        // Another process keeps such a parent's deadline, and a fork of this one would not hear it.
        if let Some(deadline) = self.deadline.filter(|_| parent.remote.is_some()) {
            self.arm(deadline);
        }
    }

    /// Takes out the ancestors that only pass a cancellation on, and returns a new `shorten_in`.
    ///
    /// Without this, work that hands its context on to its successor would keep them all alive.
    #[cold]
    fn shorten_line(self: &Arc<Self>) -> u32 {
        // Dropped after the lock: any of these may become the last hold on a user's cause.
        let (mut kept, mut removed) = (vec![Arc::clone(self)], Vec::new());
        let _graph = GRAPH.get().lock();
        while let Some(node) = kept.last() {
            let state = node.state.lock();
            let Some((parent, _)) = &state.parent else {
                break;
            };
            let (unheld, parent) = (Arc::strong_count(parent) == 1, Arc::clone(parent));
            drop(state);
            let Some((grandparent, key)) = unheld.then(|| parent.give_up_edge()).flatten() else {
                kept.push(parent);
                continue;
            };
            if let Some(listener) = grandparent.state.lock().listeners.get_mut(key) {
                *listener = Listener::Child(Arc::downgrade(node));
            }
            node.state.lock().parent = Some((grandparent, key));
            removed.push(parent);
        }
        // Waiting for the line to double keeps the cost for each node constant.
        let shorten_in = u32::try_from(kept.len()).map_or(u32::MAX, |it| it.max(SHORTEN_AFTER));
        self.state.lock().shorten_in = shorten_in;
        shorten_in
    }

    /// Takes the edge to its parent, if nothing but that parent can end this node.
    fn give_up_edge(&self) -> Option<Edge> {
        let mut state = self.state.lock();
        let has_one_parent = state.more_parents.is_empty() && !state.joins_many;
        let passes_on = has_one_parent && state.cause.is_none() && state.alarm.is_none();
        state.parent.take_if(|_| passes_on)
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
    fn fail(self: &Arc<Self>, job: &str, error: &io::Error) {
        self.cancel(&Cause::error(anyhow::anyhow!(
            "the OS refused the thread that {job}: {error}; raise the limit on threads or memory"
        )));
    }

    /// Adds a listener, and gives its key and this node's `shorten_in`. If the node is already
    /// cancelled, it hands the listener back.
    pub(super) fn listen(
        self: &Arc<Self>,
        listener: Listener<Self>,
    ) -> Result<(usize, u32), (Listener<Self>, Cause)> {
        self.keep_deadline_after_fork();
        if let Some(cause) = self.cause() {
            return Err((listener, cause));
        }
        let mut state = self.state.lock();
        if let Some(cause) = &state.cause {
            return Err((listener, cause.clone()));
        }
        let added = (state.listeners.insert(listener), state.shorten_in);
        if self.remote.is_some() && state.watched_in.replace(generation()) != Some(generation()) {
            drop(state);
            self.watch();
        }
        Ok(added)
    }

    pub(super) fn unlisten(&self, key: usize) {
        let listener = self.state.lock().listeners.try_remove(key);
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
            // SAFETY: no lock is held.
            unsafe { node.cancelled.wait_idle() };
            node.cause();
        });
    }

    pub(super) fn cancel(self: &Arc<Self>, cause: &Cause) {
        self.begin_cancel(cause).finish();
    }

    /// Marks this node and its descendants as cancelled. It wakes nobody, and runs no user's code.
    pub(super) fn begin_cancel(self: &Arc<Self>, cause: &Cause) -> Cancellation {
        let mut rest = Cancellation::default();
        rest.nodes.push(Arc::clone(self));
        let mut state = self.state.lock();
        if state.cause.is_none() && state.listeners.is_empty() {
            state.mark(self, cause, &mut rest);
            return rest;
        }
        drop(state);
        let _graph = GRAPH.get().lock();
        let mut at = 0;
        while let Some(node) = rest.nodes.get(at).cloned() {
            let mut state = node.state.lock();
            if at == 0 || state.parent_ended() {
                state.mark(&node, cause, &mut rest);
            }
            at += 1;
        }
        rest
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
        // As in `keep_deadline_after_fork`, but with no thread.
        let expires = self
            .deadline
            .filter(|_| self.generation.load(Relaxed) != generation());
        let until = wake_at.into_iter().chain(expires).min();
        if !self.cancelled.wait_until(until) && until == expires {
            self.cancel(&Cause::deadline());
        }
    }

    /// A worker keeps its parent's deadlines from its start. A child that the program has forked by
    /// itself has lost them, so there each is set again when it is first listened to.
    #[inline]
    fn keep_deadline_after_fork(self: &Arc<Self>) {
        if let Some(deadline) = self.deadline
            && self.remote.is_none()
            && self.generation.load(Relaxed) != generation()
        {
            self.generation.store(generation(), Relaxed);
            self.arm(deadline);
        }
    }
}

impl timer::Expire for Node {
    fn expire(self: Arc<Self>) {
        self.begin_cancel(&Cause::deadline()).finish_elsewhere();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        let (mut next, mut later) = (state.parent.take(), mem::take(&mut state.more_parents));
        while let Some((parent, key)) = next.take().or_else(|| later.pop()) {
            parent.unlisten(key);
            // Take the edges of a parent that ends here too, or a long line would recurse.
            if let Some(mut parent) = Arc::into_inner(parent) {
                let state = parent.state.get_mut();
                next = state.parent.take();
                later.append(&mut state.more_parents);
            }
        }
    }
}
