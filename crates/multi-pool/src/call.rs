//! One call of a pool, blocking or submitted.

use crate::task::Names;
use multi_core::backend::{Config, Failure, Judge, Label, Setback, cause_from_text, task_error};
use multi_core::{Context, TaskError};
use multi_link::{Ending, JobHead, Message, Tag};
use multi_log::Filter;
use multi_os::clock;
use multi_supervisor::{Client, Job, WorkerSet};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{self, Poll};

/// A call that has been [submitted](crate::Pool::submit) to a pool. Await it on any executor, or
/// [`wait`](Self::wait) for it.
///
/// The task runs whether or not this is polled. Dropping it cancels the task without blocking: one
/// that waits for a worker never runs, and one that runs gets the pool's `grace`. A call that is
/// forgotten runs to its end. In a forked child it gives
/// [`NotStarted`](multi_core::ErrorKind::NotStarted), and dropping it does nothing.
///
/// # Panics
///
/// If it is polled, or waited for, after it has given its result.
#[must_use = "dropping a call cancels its task"]
pub struct Call<T> {
    /// `None` once the result has been given.
    pending: Option<Result<(Client, Context), TaskError>>,
    decode: fn(&mut Message) -> Result<T, Failure>,
    value: PhantomData<T>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The caller is about to wait, and its worker wakes it directly.
    Blocking,
    Submitted,
    /// It is submitted, and its task sends replies as it runs.
    Streaming,
}

/// A judge of its own for the tasks under `context`.
pub(crate) fn judge_under(context: &Context) -> Judge {
    let mut config = Config::default();
    config.parent = Some(context.clone());
    Judge::new(&config)
}

/// Ends `judge`'s context, if the pool itself has `stopped` its tasks.
pub(crate) fn cancel_if_stopped(judge: &Judge, stopped: Option<&str>) {
    if let Some(why) = stopped {
        judge.context().cancel_with(cause_from_text(why, false));
    }
}

impl<T: Serialize + DeserializeOwned> Call<T> {
    #[inline]
    pub(crate) fn start(
        set: &WorkerSet,
        context: &Context,
        argument: impl Serialize,
        task: Result<Names, Failure>,
        kind: Kind,
    ) -> Self {
        let start = || {
            let function = task?;
            let argument = Message::encode(argument, &mut Vec::new(), set.options())?;
            let deadline = clock::moment_of(context.deadline());
            let job = Job::new(
                JobHead {
                    function,
                    deadline,
                    log_filter: Filter::current().0,
                    streams: kind == Kind::Streaming,
                    ..JobHead::default()
                },
                argument,
            );
            let mut client = multi_os::with_directory(|directory| {
                set.call(directory, job, kind == Kind::Blocking)
            })?;
            client.cancel_with(context);
            Ok((client, context.clone()))
        };
        let pending = match context.is_cancelled() {
            true => Err(judge_under(context).cut_short(&Label::NONE)),
            false => start().map_err(|failure| task_error(Label::NONE, failure)),
        };
        Self {
            pending: Some(pending),
            decode: |message| message.decode(true),
            value: PhantomData,
        }
    }
}

impl<T> Call<T> {
    /// Blocks until the task has ended.
    ///
    /// # Errors
    ///
    /// As [`Pool::call`](crate::Pool::call).
    pub fn wait(mut self) -> Result<T, TaskError> {
        if let Some(client) = self.client() {
            client.wait_for_reply();
        }
        self.finish()
    }

    /// `None` if there is nothing to wait for.
    pub(crate) fn client(&mut self) -> Option<&mut Client> {
        let (client, _) = self.pending.as_mut()?.as_mut().ok()?;
        Some(client).filter(|client| !client.set().is_inherited())
    }

    fn finish(&mut self) -> Result<T, TaskError> {
        let (mut client, context) = self
            .pending
            .take()
            .expect("the call has already given its result")?;
        let label = Label::NONE;
        client
            .set()
            .check_process()
            .map_err(|failure| task_error(Label::NONE, failure))?;
        let (ending, stopped) = client.take_reply();
        if let Ending::Sent(Tag::Value, mut message) = ending {
            return (self.decode)(&mut message).map_err(|failure| task_error(label, failure));
        }
        let judge = judge_under(&context);
        cancel_if_stopped(&judge, stopped);
        Err(match ending.judge(&judge, &label, client.set().options()) {
            Err(Setback::Error(error)) => error,
            // A call whose deadline passed while it stood in line has timed out.
            _ => judge.cut_short(&label),
        })
    }
}

impl<T> Future for Call<T> {
    type Output = Result<T, TaskError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut task::Context<'_>) -> Poll<Self::Output> {
        match self
            .client()
            .is_none_or(|client| client.poll(context.waker()))
        {
            true => Poll::Ready(self.finish()),
            false => Poll::Pending,
        }
    }
}

impl<T> Unpin for Call<T> {}

impl<T> fmt::Debug for Call<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}
