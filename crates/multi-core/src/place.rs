//! The choice of where tasks run.

use crate::engine::Engine;
use crate::group::scope::run_scope;
use crate::map::ordered::in_order;
use crate::{Configure, Context, Errors, Group, Outcome, Scope, TaskError};

/// A place to run tasks that return `T`. Each backend sets its own bound on `T`.
///
/// A backend is only a set of options: it can make any number of groups.
pub trait Backend<T>: Configure {
    /// The group that this backend makes.
    type Group: Group<'static, T> + Engine<Value = T>;

    /// A group that the caller owns, for tasks that borrow nothing.
    fn group(&self) -> Self::Group;

    /// Calls `body` with a group whose tasks may borrow from the caller, and then blocks as
    /// [`Group::wait`] does.
    ///
    /// # Errors
    ///
    /// As [`Group::wait`].
    ///
    /// # Panics
    ///
    /// If `body` does, after the group has been cancelled and its tasks have ended.
    fn scope<'env, F>(&self, body: F) -> Result<Vec<T>, Errors>
    where
        F: for<'scope> FnOnce(&'scope Scope<'scope, 'env, Self::Group>),
    {
        self.try_scope(|scope| {
            body(scope);
            Ok(())
        })
    }

    /// As [`scope`](Self::scope), with a body that can fail. Its error cancels the group.
    ///
    /// # Errors
    ///
    /// As [`Group::wait`], and the body's error is among them.
    ///
    /// # Panics
    ///
    /// As [`scope`](Self::scope).
    fn try_scope<'env, F>(&self, body: F) -> Result<Vec<T>, Errors>
    where
        F: for<'scope> FnOnce(&'scope Scope<'scope, 'env, Self::Group>) -> anyhow::Result<()>,
    {
        run_scope(self.group(), body)
    }

    /// Calls `f` on every item, on a few reused workers, and blocks until it has one result for
    /// each, in the order of the input.
    ///
    /// Each item counts as a task for `until` and `task_timeout`. Without a `limit` there is one
    /// worker for each core.
    ///
    /// # Panics
    ///
    /// If the iterator does, after the workers have been cancelled and have ended.
    #[must_use = "the results hold the errors"]
    fn map<I, F>(&self, items: I, f: F) -> Vec<Result<T, TaskError>>
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        let items = items.into_iter();
        in_order(items.size_hint().0, |each| self.map_each(items, f, each))
    }

    /// As [`map`](Self::map), but it hands each outcome to `each` as it arrives, on the calling
    /// thread, and reads only a bounded way ahead in `items`.
    ///
    /// After a cancellation the remaining items are reported as skipped, unless the iterator's
    /// `size_hint` says that it is endless, as that of `0..` does.
    ///
    /// # Panics
    ///
    /// If the iterator or `each` does, after the workers have been cancelled and have ended.
    fn map_each<I, F>(&self, items: I, f: F, each: impl FnMut(Outcome<T>))
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync;
}
