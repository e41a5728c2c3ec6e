//! Sending replies while a job runs.

use crate::job::{KEPT_BUFFER, RunningJob};
use crate::memory;
use crate::port::{Need, Port};
use crate::stdio::exit;
use multi_core::Cancelled;
use multi_link::{ABANDONED, Message, Tag, credit};
use multi_wire::CodecError;
use serde::Serialize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The parent wakes a sender when it cancels the job. Another thread of the task does not.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

impl Port {
    /// Whether it may begin another reply.
    #[inline]
    pub fn has_credit(&mut self) -> bool {
        self.account.has_credit(&self.header.orders.replies_taken)
    }

    /// The cost of this job's replies that have been taken.
    pub fn look_at_taken(&mut self) -> u64 {
        self.account.look(&self.header.orders.replies_taken)
    }

    /// Blocks until it [`has_credit`](Self::has_credit), `gives_up` or `deadline`. It ends the process
    /// if the parent has given up on it.
    pub fn wait_for_credit(&mut self, deadline: Instant, gives_up: impl Fn() -> bool) {
        let orders = &self.header.orders;
        self.account
            .wait(&orders.replies_taken, Some(deadline), gives_up);
        if orders.dismissed.load(Relaxed) == ABANDONED {
            exit(0);
        }
    }
}

impl RunningJob<'_> {
    /// Call it before the job's first reply.
    pub fn begin_streaming(&mut self) {
        self.port.account.begin_job();
    }

    /// Blocks until a reply may be sent.
    #[inline]
    pub fn wait_to_send(&mut self) -> Result<(), Cancelled> {
        let context = self.context;
        loop {
            context.check()?;
            if self.port.has_credit() {
                return Ok(());
            }
            let deadline = Instant::now() + LONGEST_SLEEP;
            let deadline = context.deadline().map_or(deadline, |it| it.min(deadline));
            (self.port).wait_for_credit(deadline, || context.is_cancelled());
        }
    }

    /// Sends `value` as a reply, or nothing of it.
    #[inline]
    pub fn send_reply(&mut self, value: &impl Serialize) -> Result<(), CodecError> {
        let (parts, descriptors) = self.encode_in_parts(value)?;
        self.end_reply(parts, descriptors);
        Ok(())
    }

    /// Passes on a reply from a fork of this worker.
    pub fn relay_reply(&mut self, message: Message) {
        let bulk = message.extras().bulk.len();
        let descriptors = self.take_over(message);
        self.end_reply(bulk, descriptors);
    }

    /// Sends what is left in the buffer, after `parts` bytes that have gone ahead.
    #[inline]
    fn end_reply(&mut self, parts: usize, descriptors: usize) {
        let port = &mut *self.port;
        port.send(Tag::Reply, self.number, descriptors, self.out);
        let is_urgent = (port.account).add(credit::cost(parts + self.out.len(), descriptors));
        port.notify(if is_urgent {
            Need::Parent
        } else {
            Need::Nothing
        });
        if self.out.capacity() > KEPT_BUFFER {
            memory::release(std::mem::take(self.out));
        }
        self.out.clear();
    }
}
