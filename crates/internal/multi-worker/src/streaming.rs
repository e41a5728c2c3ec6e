//! Sending replies while a job runs.

use crate::job::{KEPT_BUFFER, RunningJob};
use crate::memory;
use crate::port::{Need, Port};
use crate::stdio::exit;
use multi_core::Cancelled;
use multi_link::credit::{self, WINDOW};
use multi_link::{ABANDONED, Message, Tag};
use multi_wire::CodecError;
use serde::Serialize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The parent wakes a sender when it cancels the job. Another thread of the task does not.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

/// The sums of [`credit`], over a worker's whole life.
#[derive(Default)]
pub(crate) struct Streamed {
    sent: u64,
    /// What it had sent before this job, which holds back no other.
    before_job: u64,
    /// What it last saw the reader to have taken.
    taken: u64,
}

impl Port {
    /// Whether it may begin another reply.
    #[inline]
    pub fn has_credit(&mut self) -> bool {
        self.streamed.sent < self.streamed.taken + WINDOW || {
            self.look_at_taken();
            self.streamed.sent < self.streamed.taken + WINDOW
        }
    }

    /// The cost of this job's replies that have been taken.
    pub fn look_at_taken(&mut self) -> u64 {
        let (streamed, taken) = (&mut self.streamed, &self.header.orders.replies_taken);
        streamed.taken = taken.load(Relaxed).clamp(streamed.taken, streamed.sent);
        streamed.taken - streamed.before_job
    }

    /// Blocks until it [`has_credit`](Self::has_credit), `gives_up` or `deadline`.
    pub fn wait_for_credit(&mut self, deadline: Instant, gives_up: impl Fn() -> bool) {
        let orders = &self.header.orders;
        let is_abandoned = || orders.dismissed.load(Relaxed) == ABANDONED;
        (orders.changed).wait_until(Some(deadline), || {
            self.has_credit() || gives_up() || is_abandoned()
        });
        if is_abandoned() {
            exit(0);
        }
    }
}

impl RunningJob<'_> {
    /// Call it before the job's first reply.
    pub fn begin_streaming(&mut self) {
        let streamed = &mut self.port.streamed;
        (streamed.before_job, streamed.taken) = (streamed.sent, streamed.sent);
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

    /// Passes on a reply from a fork of this worker, which has sent its descriptors itself.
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
        let before = port.streamed.sent;
        port.streamed.sent += credit::cost(parts + self.out.len(), descriptors);
        // Replies that follow each other closely share a wake-up, but the reader must get going
        // before the window is full.
        let quarter = |sum: u64| (sum - port.streamed.before_job) / (WINDOW / 4);
        let is_urgent =
            before == port.streamed.before_job || quarter(before) != quarter(port.streamed.sent);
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
