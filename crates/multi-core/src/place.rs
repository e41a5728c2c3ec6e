//! The choice of where tasks run.

use crate::engine::Engine;
use crate::group::scope::run_scope;
use crate::map::{self, InOrder};
use crate::{Configure, Context, Errors, Group, Outcome, Scope, Stream, TaskError};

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
    /// Items may start out of order. After a cancellation the remaining items are read and reported as
    /// cancelled, unless the iterator's `size_hint` says that it is endless, as that of `0..` does.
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
        let mut results = InOrder::new(&items);
        self.map_each(items, f, |it| results.put(it.index, it.result));
        results.finish()
    }

    /// As [`map`](Self::map), but it hands each outcome to `each` as it arrives, on the calling
    /// thread, and reads only [a little way ahead](Configure::read_ahead) in `items`.
    ///
    /// The input is read on the calling thread too, so no outcome is handed over while a read
    /// blocks. For an input that waits for outcomes, or may not end, use [`stream`](Self::stream).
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

    /// Calls `f` on the items, as [`map`](Self::map) does, and lends `body` their outcomes in the
    /// order of the input. It suits input that is huge, endless or live: it reads only
    /// [a little way ahead](Configure::read_ahead) of the outcomes that `body` has taken.
    ///
    /// The thread backends read `items` on a thread of their own, so an outcome arrives even while
    /// the next read blocks. The others read inside [`Stream::next`].
    ///
    /// After a cancellation no more is read. When `body` returns, what is left is cancelled, and
    /// this blocks until those tasks have ended and any read in progress has returned.
    ///
    /// ```
    /// use multi_thread::prelude::*;
    ///
    /// let squares: Result<Vec<u64>, _> = Threads::new().stream(1.., |_, n: u64| Ok(n * n), |done| {
    ///     done.take(4).map(|outcome| outcome.result).collect()
    /// });
    /// assert_eq!(squares.unwrap(), [1, 4, 9, 16]);
    /// ```
    ///
    /// # Panics
    ///
    /// If the iterator or `body` does, after the workers have been cancelled and have ended.
    fn stream<I, F, R>(&self, items: I, f: F, body: impl FnOnce(Stream<'_, T>) -> R) -> R
    where
        I: IntoIterator<IntoIter: Send, Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        let (f, mut result) = (&f, None);
        // The outcomes that count are those which `body` has taken.
        let _ = self.scope(|scope| {
            result = Some(map::tasks::stream(scope, items.into_iter(), f, body));
        });
        result.expect("a scope runs its body")
    }
}
