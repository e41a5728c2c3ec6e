//! Getting replies and log entries to their clients, and waking those.

use super::{CALLS, Jobs};
use crate::mailbox::{Streamed, Wake};
use multi_link::credit::Credit;
use multi_link::{Broken, Ending, Reply};
use multi_log::{Item, Queue};
use multi_os::clock::Moment;
use std::sync::Arc;

impl Jobs {
    #[inline(always)]
    pub(super) fn reply(&mut self, client: u64, index: usize, at: Moment, ending: Ending) {
        match ending.is_value() {
            true => self.succeeded += 1,
            false => (self.failed, self.has_new_failure) = (self.failed + 1, true),
        }
        self.replies_to(client).push(Reply { index, at, ending });
        self.replies_ending += 1;
    }

    #[inline(always)]
    pub(super) fn replies_to(&mut self, client: u64) -> &mut Vec<Reply> {
        if client != self.replies_for {
            self.deliver();
            self.replies_for = client;
        }
        &mut self.replies
    }

    /// Moves the latest replies to their mailbox.
    #[inline]
    pub fn deliver(&mut self) {
        if !self.replies.is_empty() {
            self.deliver_to(self.replies_for);
        }
    }

    /// The latest replies must be those of `client`. Its thread is woken even if there are none.
    pub(super) fn deliver_to(&mut self, client: u64) {
        self.has_delivered = true;
        let Some(entry) = self.clients.get_mut(&client) else {
            return self.replies.clear();
        };
        entry.open -= std::mem::take(&mut self.replies_ending);
        let is_over = entry.is_closed && entry.open == 0;
        let wake = entry.mailbox.deliver(&mut self.replies);
        self.wake(wake);
        if is_over {
            self.clients.remove(&client);
            let lane = self.lane_of(client);
            if lane != CALLS {
                self.lanes.remove(lane);
                self.shares.lanes.remove(lane);
            }
        }
    }

    /// Moves what a running job of `client` has `streamed` to its mailbox.
    pub fn deliver_streamed(
        &mut self,
        client: u64,
        streamed: &mut Streamed,
        credit: Credit,
    ) -> Result<(), Broken> {
        let wake = (self.clients[&client].mailbox).deliver_streamed(streamed, credit)?;
        self.wake(wake);
        Ok(())
    }

    /// Adds what a job of `client` has logged, or a worker with no job. It gives the queue if that is
    /// now full.
    pub fn log(&mut self, client: Option<u64>, item: Item, now: Moment) -> Option<Arc<Queue>> {
        let queue = client.and_then(|it| self.clients[&it].log.as_ref());
        let (is_first, full) = self.backlog.push(queue, item, now);
        if let Some(client) = client.filter(|_| is_first) {
            self.deliver();
            self.deliver_to(client);
        }
        full
    }

    #[inline]
    fn wake(&mut self, wake: Wake) {
        match wake {
            Wake::Nobody => {}
            Wake::Thread(word) => word.get(&self.memory).wake(),
            Wake::Task(waker) => self.wakers.push(waker),
        }
    }
}
