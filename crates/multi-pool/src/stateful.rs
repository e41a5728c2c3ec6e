//! A pool whose workers each keep a state.

use crate::call::Kind;
use crate::{Call, Pool, PoolStats, Replies, ReplySender, task};
use multi_core::{Context, Outcome, StillRunning, Stream, TaskError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

/// A [`Pool`] whose workers each keep an `S`, such as a loaded model or a connection.
/// [`PoolBuilder::build_with`](crate::PoolBuilder::build_with) makes one.
///
/// ```
/// use multi_proc::prelude::*;
///
/// fn main() -> anyhow::Result<()> {
///     let words = |text: String| Ok(text.split(' ').map(str::to_owned).collect::<Vec<_>>());
///     let pool = Pool::builder().build_with("one two".to_owned(), words)?;
///     let second = pool.call(&Context::new(), 1, |_, words, at: usize| Ok(words[at].clone()))?;
///     assert_eq!(second, "two");
///     Ok(())
/// }
/// ```
///
/// The state never leaves its worker, so it needs neither `Send` nor serde. It outlives a panic as
/// the task left it. It is dropped when its worker leaves in good order, with `grace` to flush.
///
/// The pool is invariant in `S`:
///
/// ```compile_fail
/// use multi_proc::StatefulPool;
/// fn narrow(pool: StatefulPool<for<'a> fn(&'a u8)>) -> StatefulPool<fn(&'static u8)> { pool }
/// ```
pub struct StatefulPool<S> {
    pub(crate) pool: Pool,
    pub(crate) state: PhantomData<fn(S) -> S>,
}

impl<S: 'static> StatefulPool<S> {
    /// As [`Pool::call`].
    ///
    /// # Errors
    ///
    /// As [`Pool::call`].
    pub fn call<A, T>(
        &self,
        ctx: &Context,
        argument: A,
        task: fn(&Context, &mut S, A) -> anyhow::Result<T>,
    ) -> Result<T, TaskError>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.pool
            .start(ctx, argument, task::stateful(task), Kind::Blocking)
            .wait()
    }

    /// As [`Pool::submit`].
    pub fn submit<A, T>(
        &self,
        ctx: &Context,
        argument: A,
        task: fn(&Context, &mut S, A) -> anyhow::Result<T>,
    ) -> Call<T>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.pool
            .start(ctx, argument, task::stateful(task), Kind::Submitted)
    }

    /// As [`Pool::submit_streaming`].
    pub fn submit_streaming<A, T>(
        &self,
        ctx: &Context,
        argument: A,
        task: fn(&Context, &mut S, A, &mut ReplySender<T>) -> anyhow::Result<()>,
    ) -> Replies<T>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        let task = task::stateful_streaming(task);
        Replies::new(self.pool.start(ctx, argument, task, Kind::Streaming))
    }

    /// As [`Pool::map`].
    #[must_use = "the results hold the errors"]
    pub fn map<A, T>(
        &self,
        ctx: &Context,
        items: impl IntoIterator<Item = A>,
        task: fn(&Context, &mut S, A) -> anyhow::Result<T>,
    ) -> Vec<Result<T, TaskError>>
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.pool
            .items(ctx, task::stateful(task))
            .collect(items.into_iter())
    }

    /// As [`Pool::map_each`].
    pub fn map_each<A, T>(
        &self,
        ctx: &Context,
        items: impl IntoIterator<Item = A>,
        task: fn(&Context, &mut S, A) -> anyhow::Result<T>,
        each: impl FnMut(Outcome<T>),
    ) where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.pool
            .items(ctx, task::stateful(task))
            .for_each(items.into_iter(), each);
    }

    /// As [`Pool::stream`].
    pub fn stream<A, T, R>(
        &self,
        ctx: &Context,
        items: impl IntoIterator<Item = A, IntoIter: Send>,
        task: fn(&Context, &mut S, A) -> anyhow::Result<T>,
        body: impl FnOnce(Stream<'_, T>) -> R,
    ) -> R
    where
        A: Serialize + DeserializeOwned,
        T: Serialize + DeserializeOwned,
    {
        self.pool
            .items(ctx, task::stateful(task))
            .stream(items.into_iter(), body)
    }

    /// As [`Pool::stats`].
    #[must_use]
    pub fn stats(&self) -> PoolStats {
        self.pool.stats()
    }

    /// As [`Pool::shutdown`].
    ///
    /// # Errors
    ///
    /// As [`Pool::shutdown`].
    pub fn shutdown(&self, timeout: Duration) -> Result<(), StillRunning> {
        self.pool.shutdown(timeout)
    }
}

impl<S> fmt::Debug for StatefulPool<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StatefulPool").field(&self.pool).finish()
    }
}
