//! Cancellation and deadlines.

mod listeners;
mod node;
mod remote;

pub use remote::Remote;

use crate::error::{Cancelled, Cause};
use listeners::{Callback, Listener};
use multi_runtime::Latch;
use node::{Cancellation, Node};
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Tells work when to stop, and is its own cancel handle.
///
/// Clones are cheap and share one state. Cancellation flows from a context to its children, never
/// up, and cannot be undone. Dropping a context does not cancel it.
///
/// ```
/// use multi_core::Context;
/// use std::time::Duration;
///
/// let root = Context::new();
/// let request = root.with_timeout(Duration::from_secs(60));
/// root.cancel_with(anyhow::anyhow!("shutting down"));
///
/// assert!(request.sleep(Duration::from_secs(5)).is_err());
/// assert_eq!(request.cause().unwrap().to_string(), "shutting down");
/// ```
#[derive(Clone)]
pub struct Context(Arc<Node>);

impl Context {
    /// A context that ends only when it is cancelled.
    #[must_use]
    pub fn new() -> Self {
        Self(Node::new(None, None, 0))
    }

    /// A context that is cancelled with this one, or on its own.
    #[must_use]
    pub fn child(&self) -> Self {
        Self::joining(&[self], self.deadline(), 0)
    }

    /// A child that also ends after `timeout`: at once for zero, never for `Duration::MAX`.
    ///
    /// The first deadline in a program starts a timer thread. If the OS refuses that thread, the
    /// child is cancelled at once, with the refusal as its cause.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        match Instant::now().checked_add(timeout) {
            Some(deadline) => self.with_deadline(deadline),
            None => self.child(),
        }
    }

    /// A child that also ends at `deadline`. See [`with_timeout`](Self::with_timeout).
    #[must_use]
    pub fn with_deadline(&self, deadline: Instant) -> Self {
        let deadline = self.deadline().map_or(deadline, |ours| ours.min(deadline));
        let child = Self::joining(&[self], Some(deadline), 0);
        child.0.arm(deadline);
        child
    }

    /// A context that ends with the first of `contexts`, and takes its cause. With none, it ends
    /// only when it is cancelled.
    #[must_use]
    pub fn any(contexts: impl IntoIterator<Item: AsRef<Self>>) -> Self {
        let parents: Vec<_> = contexts.into_iter().collect();
        let deadline = parents.iter().filter_map(|it| it.as_ref().deadline()).min();
        Self::joining(&parents, deadline, 0)
    }

    /// A context that ends with the last of `contexts`, and takes its cause. With none, it has
    /// already ended.
    #[must_use]
    pub fn all(contexts: impl IntoIterator<Item: AsRef<Self>>) -> Self {
        let parents: Vec<_> = contexts.into_iter().collect();
        let Some(spare) = parents.len().checked_sub(1) else {
            return Self::ended(Cause::requested());
        };
        let deadlines: Option<Vec<_>> = parents.iter().map(|it| it.as_ref().deadline()).collect();
        Self::joining(
            &parents,
            deadlines.and_then(|all| all.into_iter().max()),
            spare,
        )
    }

    fn joining(parents: &[impl AsRef<Self>], deadline: Option<Instant>, spare: usize) -> Self {
        let node = Node::new(deadline, None, spare);
        for parent in parents {
            node.attach(&parent.as_ref().0);
        }
        Self(node)
    }

    pub(crate) fn ended(cause: Cause) -> Self {
        let context = Self::new();
        context.cancel_for(&cause);
        context
    }

    /// Cancels this context and its descendants, and runs their callbacks before it returns.
    ///
    /// Only the first cancellation counts. A later one also returns with every descendant
    /// cancelled, but does not wait for the callbacks.
    pub fn cancel(&self) {
        self.cancel_for(&Cause::requested());
    }

    /// As [`cancel`](Self::cancel), with `error` as the [`cause`](Self::cause).
    pub fn cancel_with(&self, error: impl Into<anyhow::Error>) {
        self.cancel_for(&Cause::error(error.into()));
    }

    pub(crate) fn cancel_for(&self, cause: &Cause) {
        self.0.cancel(cause);
    }

    /// The part of [`cancel_for`](Self::cancel_for) that is safe under a lock.
    pub(crate) fn begin_cancel(&self, cause: &Cause) -> Cancellation {
        self.0.begin_cancel(cause)
    }

    /// Whether the context has ended. This is one atomic load, fit for a hot loop.
    #[inline]
    #[must_use]
    pub fn is_cancelled(&self) -> bool {
        self.0.cancelled.is_set()
    }

    /// What is set when the context ends, with no pointer left to follow in a tight loop.
    #[inline]
    pub(crate) fn latch(&self) -> &Latch {
        &self.0.cancelled
    }

    /// [`is_cancelled`](Self::is_cancelled), for use with `?`.
    ///
    /// # Errors
    ///
    /// The context has ended.
    #[inline]
    pub fn check(&self) -> Result<(), Cancelled> {
        if !self.is_cancelled() {
            return Ok(());
        }
        self.cause().map_or(Ok(()), |cause| Err(Cancelled(cause)))
    }

    /// Why the context ended, if it has.
    #[must_use]
    pub fn cause(&self) -> Option<Cause> {
        self.0.cause()
    }

    /// When the context ends at the latest, by its own deadline or an ancestor's.
    #[must_use]
    pub fn deadline(&self) -> Option<Instant> {
        self.0.deadline
    }

    /// Blocks for `duration`, or until the context ends.
    ///
    /// # Errors
    ///
    /// The context ended, during the sleep or before it.
    pub fn sleep(&self, duration: Duration) -> Result<(), Cancelled> {
        self.0.sleep(Instant::now().checked_add(duration));
        self.check()
    }

    /// Blocks until the context ends.
    pub fn wait(&self) {
        self.0.sleep(None);
    }

    /// Calls `callback` once when the context ends, unless the guard is dropped first. Use it to
    /// interrupt what cannot look at a context, such as a read from a socket.
    ///
    /// It runs on the thread that cancels; on a library thread for a deadline, a group's
    /// [`done`](crate::Group::done) or a cancellation from another process; or here and now if the
    /// context has already ended. Keep it short: the other callbacks of that cancellation wait for
    /// it. A panic in it is printed and goes no further.
    ///
    /// A call that the callback interrupts returns its own error, which would count as a failure. Call
    /// [`check`](Self::check) before you return that error, and the task has timed out or given up instead:
    ///
    /// ```
    /// use multi_thread::{ErrorKind, prelude::*};
    /// use std::{io::Read, net::Shutdown, os::unix::net::UnixStream, time::Duration};
    ///
    /// let backend = Threads::new().task_timeout(Duration::from_millis(10));
    /// let results = backend.map([()], |ctx, ()| {
    ///     let (mut socket, _silent_peer) = UnixStream::pair()?;
    ///     let copy = socket.try_clone()?;
    ///     let _guard = ctx.on_cancel(move || _ = copy.shutdown(Shutdown::Both));
    ///     let result = socket.read_exact(&mut [0]);
    ///     if result.is_err() {
    ///         ctx.check()?;
    ///     }
    ///     Ok(result?)
    /// });
    /// assert_eq!(results[0].as_ref().unwrap_err().kind(), ErrorKind::TimedOut);
    /// ```
    pub fn on_cancel(&self, callback: impl FnOnce() + Send + 'static) -> CancelGuard {
        self.register(Callback::new(callback, false))
    }

    fn register(&self, callback: Callback) -> CancelGuard {
        match self.0.listen(Listener::Callback(callback)) {
            Ok((key, _)) => CancelGuard(Some((self.clone(), key))),
            Err((listener, _)) => {
                if let Listener::Callback(callback) = listener {
                    callback.run();
                }
                CancelGuard(None)
            }
        }
    }

    /// As [`cause`](Self::cause), but it also sees a cancellation that is still on its way.
    pub(crate) fn latest_cause(&self) -> Option<Cause> {
        self.0.refresh();
        self.cause()
    }
}

/// As [`Context::on_cancel`], for library code that only wakes someone. It runs before users'
/// callbacks, on whichever thread cancels, so it must not block.
pub fn wake_on_cancel(context: &Context, wake: impl FnOnce() + Send + 'static) -> CancelGuard {
    context.register(Callback::new(wake, true))
}

/// As [`wake_on_cancel`], in two steps. A cancellation calls every `withdraw` before any `stop`, so
/// a task that it stops cannot make room for one that it has yet to withdraw.
pub fn stop_on_cancel(
    context: &Context,
    withdraw: impl FnOnce() + Send + 'static,
    stop: impl FnOnce() + Send + 'static,
) -> CancelGuard {
    let first = || {
        withdraw();
        Some(Callback::new(stop, true))
    };
    context.register(Callback::with_rest(first, true))
}

/// A context that another process cancels. That process keeps `deadline`; here it is only reported.
///
/// It is made out of `spare` if it can be, which must come from here and not have been cancelled.
#[inline]
pub fn remote_context(
    remote: Remote,
    deadline: Option<Instant>,
    spare: Option<Context>,
) -> Context {
    if let Some(mut spare) = spare
        && Arc::get_mut(&mut spare.0).is_some_and(|node| node.renew(remote, deadline))
    {
        return spare;
    }
    Context(Node::new(deadline, Some(remote), 0))
}

/// Whether any clone, child or callback of `context` exists.
#[inline]
pub fn is_shared(context: &Context) -> bool {
    Arc::strong_count(&context.0) > 1
}

impl Default for Context {
    fn default() -> Self {
        Self::new()
    }
}

impl AsRef<Self> for Context {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("cause", &self.cause())
            .field("deadline", &self.deadline())
            .finish()
    }
}

/// Withdraws a callback of [`Context::on_cancel`] when dropped.
///
/// The drop does not block, so a callback that a cancellation has already picked up still runs.
#[derive(Debug)]
#[must_use = "dropping the guard withdraws the callback"]
pub struct CancelGuard(Option<(Context, usize)>);

impl Drop for CancelGuard {
    fn drop(&mut self) {
        if let Some((context, key)) = &self.0 {
            context.0.unlisten(*key);
        }
    }
}
