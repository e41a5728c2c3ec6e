//! A client that has one job, which is waited for or polled.

use super::Client;
use crate::wait::Waiter;
use crate::worker_set::WorkerSet;
use multi_core::backend::Failure;
use multi_jobs::{Job, Mailbox, Wake, Word};
use multi_link::credit::Credit;
use multi_link::{Ending, Interest, Message};
use multi_log::Listener;
use multi_os::clock;
use std::collections::VecDeque;
use std::task::Waker;

impl WorkerSet {
    /// A client that has submitted its one job. With `blocks` its caller is about to wait, and is
    /// woken by the worker itself.
    ///
    /// # Errors
    ///
    /// As [`open`](Self::open), or the queue of calls is full.
    pub fn call(&self, directory: &[u8], mut job: Job, blocks: bool) -> Result<Client, Failure> {
        let client = Client::new(self, blocks)?;
        client.set_interest(Interest::Replies);
        if blocks && let Some(listener) = &client.listener {
            listener.attend();
        }
        job.head.wake_word = client.wake_word();
        client.join(directory, Some(job))
    }
}

impl Client {
    /// Blocks until a call has its reply, and the logger has had what its task logged.
    pub fn wait_for_reply(&mut self) {
        self.wait_for_mailbox(Mailbox::has_mail, self.id);
        self.listener.iter().for_each(Listener::emit);
    }

    /// Blocks until a call has streamed something, or has its reply.
    pub fn wait_for_streamed(&mut self) {
        self.wait_for_mailbox(Mailbox::has_news, None);
    }

    #[inline]
    fn wait_for_mailbox(&mut self, is_ready: fn(&Mailbox) -> bool, watched: Option<u64>) {
        if is_ready(&self.mailbox) {
            return;
        }
        let waiter = self.waiter.get_or_insert_with(|| {
            let word = Word::private();
            self.mailbox.set_wake(Wake::Thread(word.clone()));
            Waiter::new(word)
        });
        waiter.call = watched.filter(|_| self.set.options().is_confined());
        self.wait_and_log(clock::NEVER, &mut |_| is_ready(&self.mailbox));
    }

    /// Whether [`wait_for_reply`](Self::wait_for_reply) would return at once. If not, `waker` is
    /// woken when it would.
    pub fn poll(&self, waker: &Waker) -> bool {
        self.mailbox.poll(waker, Mailbox::has_mail)
            && self.listener.as_ref().is_none_or(|it| it.poll(waker))
    }

    /// The same for [`wait_for_streamed`](Self::wait_for_streamed).
    pub fn poll_streamed(&self, waker: &Waker) -> bool {
        self.mailbox.poll(waker, Mailbox::has_news)
    }

    /// Swaps what a call has streamed with the empty `messages`, and hands over the credit for that.
    /// It says whether the call has ended, so that no more follow.
    pub fn take_streamed(
        &self,
        messages: &mut VecDeque<Message>,
        keep: impl FnOnce(Credit),
    ) -> bool {
        let (credit, has_ended) = self.mailbox.take_streamed(messages);
        credit.map(keep);
        has_ended
    }

    /// As [`take_replies`](Self::take_replies), for a call that has its reply.
    pub fn take_reply(&mut self) -> (Ending, Option<&'static str>) {
        let mut replies = Vec::new();
        let stopped = self.mailbox.take(&mut replies);
        // The set has forgotten it.
        self.id = None;
        (replies.pop().expect("it has its reply").ending, stopped)
    }
}
