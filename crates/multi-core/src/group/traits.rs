//! The trait that users program against.

use crate::context::Context;
use crate::error::{Errors, StillRunning};
use crate::outcome::Outcome;
use std::time::Duration;

/// A set of tasks that are waited for together.
///
/// Every task has exactly one [`Outcome`], and none outlives the group: dropping a group cancels
/// it and blocks until its tasks have ended.
///
/// A task gets a child of the group's context, so cancelling that ends nothing but the task's own
/// work.
///
/// A group belongs to the process that made it. In a forked child, the methods that spawn or wait
/// panic.
///
/// Any backend nests inside a process, and the thread backends nest inside each other. A task on a thread
/// cannot fork, but it can call a `Pool`. Only a task on a thread can spawn into its own scope.
///
/// # Edge cases
///
/// - A task that holds the last handle of its own group, or of one that is waiting for it, cancels that
///   group and does not wait.
/// - A task that never starts is dropped by the thread that spawned it, by one that waits, or by a worker.
///   So the destructor of a captured value must not wait for another task of the group.
/// - If a discarded value or error panics in its `Drop`, the panic is printed and goes no further.
/// - With the feature `tracing`, the span that was current at `spawn` stays open until the task has ended.
///   A map's items and a stream's input run inside the span of the call.
pub trait Group<'scope, T> {
    /// Starts `task`. If it cannot start, or the group is cancelled, that is its outcome.
    ///
    /// It blocks while the group is at its [`limit`](crate::Configure::limit) and its queue, if it has
    /// one, is full. A task that spawns into its own group, directly or from a nested group, is
    /// slowed down then but never held.
    fn spawn<F>(&self, task: F)
    where
        F: FnOnce(&Context) -> anyhow::Result<T> + Send + 'scope;

    /// As [`spawn`](Self::spawn), with a name for the task's outcome and error messages.
    fn spawn_named<F>(&self, name: impl Into<String>, task: F)
    where
        F: FnOnce(&Context) -> anyhow::Result<T> + Send + 'scope;

    /// As [`spawn`](Self::spawn), but it does not block.
    ///
    /// # Errors
    ///
    /// The group is full. The task is handed back, and has neither an index nor an outcome.
    fn try_spawn<F>(&self, task: F) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<T> + Send + 'scope;

    /// The group's context. Cancel it to cancel the group.
    fn context(&self) -> &Context;

    /// A context that is cancelled once no task is left. With no task running it has already
    /// ended, so call this after spawning.
    ///
    /// It has ended when a wait finds no task left. Its callbacks run on a library thread, and no
    /// task or wait waits for them.
    fn done(&self) -> Context;

    /// Takes outcomes out of the group as they arrive. `next` blocks until one does, and returns
    /// `None` when no task is left.
    ///
    /// Once thousands of outcomes lie untaken, those that carry nothing but an index (unnamed
    /// `()` values and skipped tasks) come after the others, so that they need no memory.
    fn completed(&self) -> impl Iterator<Item = Outcome<T>>;

    /// Blocks until no task is left, for at most `timeout`. It disturbs nothing and takes nothing.
    ///
    /// # Errors
    ///
    /// Some tasks have not ended.
    fn wait_timeout(&self, timeout: Duration) -> Result<(), StillRunning>;

    /// Blocks until every task has ended, and returns their values in spawn order. Outcomes that
    /// [`completed`](Self::completed) took are left out, errors too.
    ///
    /// # Errors
    ///
    /// The group failed by its [`Until`](crate::Until) rule: by default, some task has no value.
    ///
    /// # Panics
    ///
    /// If one of the group's own tasks calls it, since that would wait for ever.
    fn wait(self) -> Result<Vec<T>, Errors>;
}
