//! One job, as the code that knows its types sees it.

use crate::memory::{self, Room};
use crate::port::Port;
use crate::quiet::QuietClock;
use crate::stdio::exit;
use multi_core::backend::{Failure, attempt};
use multi_core::{Context, ErrorKind};
use multi_link::{JobHead, Message, Options, Tag};
use multi_os::clock::Moment;
use multi_runtime::{contain, generation};
use multi_wire::CodecError;
use multi_wire::attach::{self, Attachment};
use multi_wire::codec::{self, Part};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A buffer that has grown past this is given back after use.
pub(crate) const KEPT_BUFFER: usize = 1 << 20;

/// The code that runs a job.
pub type Run<'a> = &'a mut dyn FnMut(&mut RunningJob<'_>) -> Answer;

/// A job that a worker has claimed.
pub struct RunningJob<'a> {
    pub number: u64,
    pub head: &'a JobHead,
    /// When its `task_timeout` ends.
    pub own_deadline: Moment,
    pub argument: &'a mut Message,
    /// For the bytes of the argument, and then for those in `out`.
    pub(crate) room: &'a mut Room,
    pub(crate) quiet_clock: &'a mut QuietClock,
    pub context: &'a Context,
    pub port: &'a mut Port,
    pub(crate) options: &'a Options,
    /// The bytes of the frame that ends the job.
    pub(crate) out: &'a mut Vec<u8>,
}

/// The tag of the frame that ends a job, and how many descriptors have gone ahead of it.
pub type Answer = Result<(Tag, usize), NoValue>;

/// Why a job has no value.
pub enum NoValue {
    Returned(anyhow::Error),
    /// With the tag of its frame.
    Failure(Tag, Failure),
}

impl From<Failure> for NoValue {
    fn from(failure: Failure) -> Self {
        Self::Failure(Tag::Failure, failure)
    }
}

impl RunningJob<'_> {
    /// Decodes the argument of a pool's task.
    #[inline]
    pub fn argument<A: Serialize + DeserializeOwned>(&mut self) -> Result<A, Failure> {
        let argument = self.argument.decode(true);
        if self.argument.body.len() > KEPT_BUFFER {
            memory::release(std::mem::take(self.argument.body.to_mut()));
        }
        *self.room = Room::default();
        self.quiet_clock.lap();
        argument
    }

    /// Runs `task`, and encodes its value.
    #[inline]
    pub fn answer<T: Serialize + DeserializeOwned>(
        &mut self,
        task: impl FnOnce(&Context) -> anyhow::Result<T>,
    ) -> Answer {
        let own = generation();
        let value = task(self.context).map_err(NoValue::Returned)?;
        self.quiet_clock.lap();
        if generation() != own {
            // The task forked, and this is its child.
            exit(0);
        }
        let can_stop_group = self.options.can_stop_group();
        // Such a value is encoded in one piece, in a buffer that grows by doubling.
        let most = self.options.max_result_size;
        if can_stop_group {
            // With that room, the task's own leak would go unseen.
            if self.options.memory_limit.is_some() {
                memory::measure()
                    .into_iter()
                    .for_each(memory::abort_if_over);
            }
            *self.room = Room::new(most.saturating_mul(2));
        }
        let descriptors = attempt(|| self.encode(&value));
        contain(|| drop(value));
        let descriptors = descriptors??;
        // Only the group's owner can decode, and it may be busy. The rules must know now.
        if can_stop_group {
            let copy: T = codec::decode(self.out).map_err(Message::failure)?;
            contain(|| drop(copy));
        }
        Ok((Tag::Value, descriptors))
    }

    #[inline]
    fn encode(&mut self, value: &impl Serialize) -> Result<usize, Failure> {
        let encoded = match self.options.can_stop_group() {
            true => codec::encode(value, self.out, self.options.max_result_size).map(|()| 0),
            false => self.encode_in_parts(value).map(|it| it.1),
        };
        encoded.map_err(Message::failure)
    }

    /// Sends all of `value` but the last part, which it leaves in the buffer. It says how many bytes
    /// and descriptors have gone ahead.
    #[inline]
    pub(crate) fn encode_in_parts(
        &mut self,
        value: &impl Serialize,
    ) -> Result<(usize, usize), CodecError> {
        // An earlier reply may have failed halfway.
        self.out.clear();
        if self.port.is_midway {
            self.port.send(Tag::Withdrawn, self.number, 0, &[]);
        }
        let (limit, has_socket) = (self.options.max_result_size, self.port.socket.is_some());
        let mut sent = 0;
        let mut send = |part, bytes: &[u8]| {
            match part {
                Part::Bulk(width) => self.port.send(Tag::Bulk, self.number, width, bytes),
                Part::Body => self.port.send(Tag::Part, self.number, 0, bytes),
            }
            sent += bytes.len();
            Ok(())
        };
        let mut encode = || codec::encode_in_parts(value, self.out, limit, &mut send);
        let (encoded, attachments) = if has_socket {
            attach::collect(encode)
        } else {
            (encode(), Vec::new())
        };
        encoded?;
        if !attachments.is_empty() {
            self.send_attachments(&attachments)?;
        }
        Ok((sent, attachments.len()))
    }

    fn send_attachments(&mut self, attachments: &[Attachment]) -> Result<(), CodecError> {
        let sent = self.port.send_descriptors(self.number, attachments);
        sent.map_err(|error| {
            let advice = if self.port.has_socket() {
                "; raise the limit on open files (`ulimit -n`)"
            } else {
                ", because a task has closed the worker's socket; close only what the task owns"
            };
            let message = format!("cannot pass its descriptors{advice}: {error}");
            codec::error_from_parts(message, false)
        })
    }

    /// Answers with what a fork of this worker has.
    pub fn relay(&mut self, tag: Tag, message: Message) -> Answer {
        Ok((tag, self.take_over(message)))
    }

    /// Sends the bulk and the descriptors of a fork's `message`, and puts its body in the buffer. It says
    /// how many descriptors the message has. The parent finds those missing that cannot be sent.
    pub(crate) fn take_over(&mut self, mut message: Message) -> usize {
        let extras = message.take_extras();
        if !extras.bulk.is_empty() {
            self.port
                .send(Tag::Bulk, self.number, extras.bulk.width(), &extras.bulk);
        }
        *self.out = message.body.into_vec();
        if !extras.attachments.is_empty() {
            let _ = self.port.send_descriptors(self.number, &extras.attachments);
        }
        extras.attachments.len() + extras.missing
    }
}

/// Runs the user's code that starts a worker. If that fails, the error says that `what` has.
pub fn at_start<R>(what: &str, start: impl FnOnce() -> anyhow::Result<R>) -> Result<R, Failure> {
    let result = attempt(start).unwrap_or_else(|panic| Err(anyhow::anyhow!("{panic}")));
    result.map_err(|error| {
        Failure::new(
            ErrorKind::NotStarted,
            error.context(format!("{what} failed")),
        )
    })
}
