//! How a job ended, and what that means to the stopping rules.

use crate::death::Death;
use crate::relay::{self, Printers};
use crate::{Message, Options, Tag};
use multi_core::ErrorKind;
use multi_core::backend::{Failure, Judge, Label, Report, Setback, attempt};
use multi_os::clock::Moment;
use std::sync::Arc;

pub(crate) const PRINTERS: Printers = Printers {
    backtrace: multi_crash::print_backtrace,
    crash_site: multi_crash::print_crash_site,
};

/// What a client gets for a job.
#[derive(Debug)]
pub struct Reply {
    /// The job's place in its map or group.
    pub index: usize,
    /// When it ended, if the set puts its replies in order.
    pub at: Moment,
    /// How it ended.
    pub ending: Ending,
}

/// How a job ended. It holds no value of the user's, so it can be dropped under a lock.
#[derive(Clone, Debug)]
pub enum Ending {
    /// The worker has sent this frame.
    Sent(Tag, Message),
    /// The job was cancelled before it started.
    Skipped,
    /// Its worker died.
    Died(Arc<Death>),
    /// The worker that would have run it died before it was ready.
    DiedAtStart(Arc<Death>),
    /// The parent could not have it run.
    Failed(Arc<Failure>),
    /// In a group, this follows a task's own reply once its process is gone.
    Reaped,
}

impl From<Failure> for Ending {
    fn from(failure: Failure) -> Self {
        Self::Failed(Arc::new(failure))
    }
}

impl Ending {
    #[inline]
    pub fn is_value(&self) -> bool {
        matches!(self, Self::Sent(Tag::Value, _))
    }

    /// Tells `judge` of it, and gives the encoded value if there is one. This runs users' code.
    #[inline]
    pub fn judge(self, judge: &Judge, label: &Label, options: &Options) -> Report<Message> {
        match self {
            Self::Sent(Tag::Value, message) => {
                judge.succeeded();
                Ok(message)
            }
            other => Err(other.setback(judge, label, options)),
        }
    }

    #[cold]
    fn setback(self, judge: &Judge, label: &Label, options: &Options) -> Setback {
        match self {
            Self::Skipped | Self::Sent(Tag::Skipped, _) => judge.skipped(label, ()),
            Self::Sent(tag @ (Tag::Error | Tag::LateError), message) => {
                match attempt(|| relay::read_error(&message.body, options, PRINTERS)) {
                    Ok(Some(error)) => judge.returned_as(label, error, tag == Tag::LateError),
                    Ok(None) => judge.failed(label, garbled()),
                    Err(panic) => judge.failed(label, panic),
                }
            }
            other => match other.into_failure(options) {
                (Tag::Killed, failure) => judge.stopped(label, failure, false),
                (Tag::KilledLate, failure) => judge.stopped(label, failure, true),
                (_, failure) => judge.failed(label, failure),
            },
        }
    }

    /// The failure of a job that has neither returned nor been skipped, and the tag that a frame
    /// would have for it. This runs users' code.
    pub fn into_failure(self, options: &Options) -> (Tag, Failure) {
        match self {
            Self::Sent(tag, message) => (tag, read_failure(&message, options)),
            Self::Died(death) => death.explain(options),
            Self::DiedAtStart(death) => (Tag::Failure, death.explain_start(options)),
            Self::Failed(failure) => (
                Tag::Failure,
                Arc::try_unwrap(failure).unwrap_or_else(|shared| copy(&shared)),
            ),
            Self::Skipped | Self::Reaped => unreachable!("it is no failure"),
        }
    }
}

/// Only a refusal to start is shared between jobs. It has a message, and may have an OS error.
fn copy(failure: &Failure) -> Failure {
    match failure
        .as_anyhow()
        .and_then(|it| Some((it, it.downcast_ref()?)))
    {
        Some((what, error)) => Failure::refused(what.to_string(), error),
        None => Failure::text(failure.kind(), failure.to_string()),
    }
}

pub(crate) fn read_failure(message: &Message, options: &Options) -> Failure {
    let read = || relay::read_failure(&message.body, options, PRINTERS);
    attempt(|| read().unwrap_or_else(garbled)).unwrap_or_else(|panic| panic)
}

fn garbled() -> Failure {
    let message = "its error arrived garbled; its process has probably overwritten memory";
    Failure::text(ErrorKind::Codec, message)
}
