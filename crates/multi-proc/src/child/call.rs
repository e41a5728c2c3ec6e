//! One job, as the code that knows its types sees it.

use super::memory::{self, Room};
use super::port::Port;
use super::stdio::exit;
use crate::clock::Moment;
use crate::link::{JobHead, Message, Tag};
use crate::options::Options;
use crate::sys;
use multi_core::backend::{Failure, attempt};
use multi_core::{Context, ErrorKind};
use multi_runtime::{contain, generation};
use multi_wire::attach;
use multi_wire::codec::{self, Part};
use multi_wire::relay::Pack;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;

/// A buffer that has grown past this is given back after use.
pub(super) const KEPT_BUFFER: usize = 1 << 20;

/// How a worker is to run its jobs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    pub options: Arc<Options>,
    pub packs: Vec<Pack>,
    pub task_timeout: Option<Duration>,
    /// Whether such a result can stop the group, so that the next job must wait for the verdict.
    pub heeds_successes: bool,
    pub heeds_errors: bool,
    /// Whether code of the user's runs before the first job, and may print.
    pub has_set_up: bool,
    /// Whether each job runs in its caller's directory. A fork is there already.
    pub follows_directory: bool,
    pub recycle_after: Option<usize>,
    pub recycle_above: Option<usize>,
}

impl Terms {
    #[inline]
    pub fn is_heeded(&self) -> bool {
        self.heeds_errors || self.heeds_successes
    }
}

pub(crate) struct Call<'a> {
    pub number: u64,
    pub head: &'a JobHead,
    /// When its `task_timeout` ends.
    pub own_deadline: Moment,
    pub argument: &'a mut Message,
    /// For the bytes of the argument, and then for those in `out`.
    pub(super) room: &'a mut Room,
    pub context: &'a Context,
    pub port: &'a mut Port,
    pub(super) terms: &'a Terms,
    /// The bytes of the frame that ends the job.
    pub(super) out: &'a mut Vec<u8>,
}

/// The tag of the frame that ends a job, and how many descriptors have gone ahead of it.
pub(crate) type Answer = Result<(Tag, usize), Trouble>;

/// Why a job has no value.
pub(crate) enum Trouble {
    Returned(anyhow::Error),
    Failure(Failure),
}

impl From<Failure> for Trouble {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

impl Call<'_> {
    /// Decodes the argument of a pool's task.
    #[inline]
    pub fn argument<A: Serialize + DeserializeOwned>(&mut self) -> Result<A, Failure> {
        let argument = self.argument.decode(true);
        if self.argument.body.len() > KEPT_BUFFER {
            memory::release(std::mem::take(self.argument.body.to_mut()));
        }
        *self.room = Room::default();
        argument
    }

    /// Runs `task`, and encodes its value.
    #[inline]
    pub fn answer<T: Serialize + DeserializeOwned>(
        &mut self,
        task: impl FnOnce(&Context) -> anyhow::Result<T>,
    ) -> Answer {
        let own = generation();
        let value = task(self.context).map_err(Trouble::Returned)?;
        if generation() != own {
            // The task forked, and this is its child.
            exit(0);
        }
        let is_heeded = self.terms.is_heeded();
        // Such a value is encoded in one piece, in a buffer that grows by doubling.
        let most = self.terms.options.max_result_size;
        if is_heeded {
            // With that room, the task's own leak would go unseen.
            if self.terms.options.memory_limit.is_some() {
                sys::own_memory()
                    .into_iter()
                    .for_each(memory::abort_if_over);
            }
            *self.room = Room::new(most.saturating_mul(2));
        }
        let descriptors = attempt(|| self.encode(&value));
        contain(|| drop(value));
        let descriptors = descriptors??;
        // Only the group's owner can decode, and it may be busy. The rules must know now.
        if is_heeded {
            let copy: T = codec::decode(self.out).map_err(Message::failure)?;
            contain(|| drop(copy));
        }
        Ok((Tag::Value, descriptors))
    }

    #[inline]
    fn encode(&mut self, value: &impl Serialize) -> Result<usize, Failure> {
        let (limit, has_socket) = (
            self.terms.options.max_result_size,
            self.port.socket().is_some(),
        );
        if self.terms.is_heeded() {
            return codec::encode(value, self.out, limit)
                .map(|()| 0)
                .map_err(Message::failure);
        }
        let mut send = |part, bytes: &[u8]| {
            let tag = if part == Part::Bulk {
                Tag::Bulk
            } else {
                Tag::Part
            };
            self.port.send(tag, self.number, 0, bytes);
            Ok(())
        };
        let mut encode = || codec::encode_in_parts(value, self.out, limit, &mut send);
        let (encoded, attachments) = if has_socket {
            attach::collect(encode)
        } else {
            (encode(), Vec::new())
        };
        encoded.map_err(Message::failure)?;
        if !attachments.is_empty() {
            let sent = self.port.send_descriptors(self.number, &attachments);
            sent.map_err(|error| {
                let advice = if self.port.has_socket() {
                    "cannot pass its descriptors; raise the limit on open files (`ulimit -n`)"
                } else {
                    "cannot pass its descriptors, because a task has closed the worker's socket; \
                    close only what the task owns"
                };
                Failure::new(ErrorKind::Codec, anyhow::Error::new(error).context(advice))
            })?;
        }
        Ok(attachments.len())
    }

    /// Answers with what a fork of this worker has. The fork has sent its descriptors itself.
    pub fn relay(&mut self, tag: Tag, mut message: Message) -> Answer {
        let extras = message.take_extras();
        if !extras.bulk.is_empty() {
            self.port.send(Tag::Bulk, self.number, 0, &extras.bulk);
        }
        *self.out = message.body.into_vec();
        Ok((
            if tag == Tag::Refused {
                Tag::Failure
            } else {
                tag
            },
            extras.missing,
        ))
    }
}

/// Runs the user's code that starts a worker. If that fails, the error says that `what` has.
pub(crate) fn at_start<R>(
    what: &str,
    start: impl FnOnce() -> anyhow::Result<R>,
) -> Result<R, Failure> {
    let result = attempt(start).unwrap_or_else(|panic| Err(anyhow::anyhow!("{panic}")));
    result.map_err(|error| {
        Failure::new(
            ErrorKind::NotStarted,
            error.context(format!("{what} failed")),
        )
    })
}
