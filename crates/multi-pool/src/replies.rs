//! The caller's end of a streaming call.

use crate::Call;
use futures_core::{FusedStream, Stream};
use multi_core::TaskError;
use multi_core::backend::{Failure, Label, task_error};
use multi_link::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::iter::FusedIterator;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{self, Poll};

/// The replies of a [streaming call](crate::Pool::submit_streaming): each in order, and then the
/// task's error if it has one. A reply that cannot be decoded is an error that ends them too.
///
/// Await [`recv`](Self::recv) on any executor, use it as a [`Stream`], or block in a `for` loop. In
/// all else it is like a [`Call`]: the task runs whether or not this is polled, and dropping it
/// cancels the task without blocking.
#[must_use = "dropping the replies cancels their task"]
pub struct Replies<T> {
    /// `None` once the end has been given.
    call: Option<Call<()>>,
    /// Those that have been taken from the pool, and not given.
    taken: VecDeque<Message>,
    decode: fn(&mut Message) -> Result<T, Failure>,
    reply: PhantomData<T>,
}

impl<T: Serialize + DeserializeOwned> Replies<T> {
    pub(crate) fn new(call: Call<()>) -> Self {
        Self {
            call: Some(call),
            taken: VecDeque::new(),
            decode: |message| message.decode(true),
            reply: PhantomData,
        }
    }
}

impl<T> Replies<T> {
    /// The next reply, or `None` after the last. No reply is lost if this future is dropped.
    pub async fn recv(&mut self) -> Option<Result<T, TaskError>> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// Takes the replies that have come. False if there are none, and the task has not ended.
    fn fill(&mut self) -> bool {
        let Some(client) = self.call.as_mut().and_then(Call::client) else {
            return true;
        };
        let has_ended = client.take_streamed(&mut self.taken, |credit| credit.give());
        has_ended || !self.taken.is_empty()
    }

    #[inline]
    fn next_taken(&mut self) -> Option<Result<T, TaskError>> {
        let reply = (self.decode)(&mut self.taken.pop_front()?);
        Some(reply.map_err(|failure| {
            // What is given has no gaps.
            (self.call, self.taken) = Default::default();
            task_error(Label::NONE, failure)
        }))
    }

    fn next_blocking(&mut self) -> Option<Result<T, TaskError>> {
        while self.taken.is_empty() && !self.fill() {
            self.call.as_mut()?.client()?.wait_for_streamed();
        }
        self.next_taken()
            .or_else(|| self.call.take()?.wait().err().map(Err))
    }
}

impl<T> Stream for Replies<T> {
    type Item = Result<T, TaskError>;

    fn poll_next(
        self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
    ) -> Poll<Option<Self::Item>> {
        let replies = self.get_mut();
        while replies.taken.is_empty() && !replies.fill() {
            let client = replies.call.as_mut().and_then(Call::client);
            if client.is_some_and(|it| !it.poll_streamed(context.waker())) {
                return Poll::Pending;
            }
        }
        if let Some(reply) = replies.next_taken() {
            return Poll::Ready(Some(reply));
        }
        let Some(call) = &mut replies.call else {
            return Poll::Ready(None);
        };
        let end = task::ready!(Pin::new(call).poll(context));
        replies.call = None;
        Poll::Ready(end.err().map(Err))
    }
}

impl<T> FusedStream for Replies<T> {
    fn is_terminated(&self) -> bool {
        self.call.is_none()
    }
}

impl<T> Unpin for Replies<T> {}

impl<T> fmt::Debug for Replies<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replies").finish_non_exhaustive()
    }
}

/// An iterator over [`Replies`], which blocks for each.
#[derive(Debug)]
#[must_use = "dropping the replies cancels their task"]
pub struct RepliesIter<T>(Replies<T>);

impl<T> IntoIterator for Replies<T> {
    type Item = Result<T, TaskError>;
    type IntoIter = RepliesIter<T>;

    fn into_iter(self) -> RepliesIter<T> {
        RepliesIter(self)
    }
}

impl<T> Iterator for RepliesIter<T> {
    type Item = Result<T, TaskError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next_blocking()
    }
}

impl<T> FusedIterator for RepliesIter<T> {}
