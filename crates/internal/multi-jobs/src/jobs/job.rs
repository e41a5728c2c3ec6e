//! A job before it is in the queue, and what the parent keeps of it from then on.

use multi_link::{JobHead, Message};
use multi_os::clock::Moment;

/// What a client submits.
#[derive(Debug)]
pub struct Job {
    pub head: JobHead,
    pub(super) argument: Message,
    /// Whether it was next in the queue of a confined worker that has ended.
    pub(super) has_come_back: bool,
}

impl Job {
    /// A forked worker needs no argument, and gets an empty one.
    #[inline]
    pub fn new(mut head: JobHead, argument: Message) -> Self {
        let extras = argument.extras();
        head.has_descriptors = !extras.attachments.is_empty();
        head.fetch = head.has_descriptors
            || !extras.bulk.is_empty()
            || argument.body.len() > JobHead::INLINE;
        Self {
            head,
            argument,
            has_come_back: false,
        }
    }

    /// What goes into the queue with it.
    #[inline]
    pub(super) fn inline_argument(&self) -> &[u8] {
        if self.head.fetch {
            &[]
        } else {
            &self.argument.body
        }
    }

    #[inline]
    pub fn ticket(&mut self, client: u64, number: u64) -> Ticket {
        let fetched = self.head.fetch.then(|| std::mem::take(&mut self.argument));
        Ticket {
            client,
            number,
            index: self.head.index,
            deadline: self.head.deadline,
            streams: self.head.streams,
            argument: fetched.map(Box::new),
        }
    }
}

/// A job that has a number, in the queue or with a worker.
#[derive(Debug)]
pub struct Ticket {
    pub client: u64,
    pub number: u64,
    pub index: usize,
    pub deadline: Moment,
    pub streams: bool,
    /// One that the worker will ask for. Any other is in the queue.
    pub argument: Option<Box<Message>>,
}

impl Ticket {
    #[inline]
    pub fn without_argument(&self) -> Self {
        Self {
            argument: None,
            ..*self
        }
    }
}
