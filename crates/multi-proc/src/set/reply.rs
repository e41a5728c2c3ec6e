//! How a job ended, and what that means to the stopping rules.

use crate::clock::{self, Moment};
use crate::crash::PRINTERS;
use crate::link::{Message, Tag};
use multi_core::ErrorKind;
use multi_core::backend::{Failure, Judge, Label, Report, Setback, attempt};
use multi_wire::relay::{self, Carrier};

/// It is bytes even where the parent made it, so it can be copied, and dropped under a lock.
#[derive(Clone, Debug)]
pub(crate) struct Reply {
    /// The job's place in its map or group.
    pub index: usize,
    pub tag: Tag,
    pub message: Message,
    pub at: Moment,
}

impl Reply {
    pub fn bare(tag: Tag) -> Self {
        Self {
            index: 0,
            tag,
            message: Message::default(),
            at: clock::now(),
        }
    }

    pub fn failed(tag: Tag, failure: &Failure) -> Self {
        let mut reply = Self::bare(tag);
        relay::write_failure(reply.message.body.to_mut(), failure, &[], usize::MAX);
        reply
    }

    pub fn text(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::failed(Tag::Failure, &Failure::text(kind, message))
    }

    #[must_use]
    pub fn of(self, index: usize) -> Self {
        Self { index, ..self }
    }

    /// Tells `judge` of it. This runs users' code.
    #[inline(always)]
    pub fn judge(&self, judge: &Judge, label: &Label, carriers: &[Carrier]) -> Report<()> {
        if self.tag != Tag::Value {
            return Err(self.setback(judge, label, carriers));
        }
        judge.succeeded();
        Ok(())
    }

    #[cold]
    fn setback(&self, judge: &Judge, label: &Label, carriers: &[Carrier]) -> Setback {
        match self.tag {
            Tag::Error | Tag::LateError => {
                match attempt(|| relay::read_error(&self.message.body, carriers, PRINTERS)) {
                    Ok(Some(error)) => judge.returned_as(label, error, self.tag == Tag::LateError),
                    Ok(None) => judge.failed(label, garbled()),
                    Err(panic) => judge.failed(label, panic),
                }
            }
            Tag::Killed | Tag::KilledLate => {
                judge.stopped(label, self.failure(carriers), self.tag == Tag::KilledLate)
            }
            Tag::Skipped => judge.skipped(label, ()),
            _ => judge.failed(label, self.failure(carriers)),
        }
    }

    /// The failure in a reply that is neither a value nor a returned error.
    pub fn failure(&self, carriers: &[Carrier]) -> Failure {
        let read =
            || relay::read_failure(&self.message.body, carriers, PRINTERS).unwrap_or_else(garbled);
        attempt(read).unwrap_or_else(|panic| panic)
    }
}

fn garbled() -> Failure {
    let message = "its error arrived garbled; its process has probably overwritten memory";
    Failure::text(ErrorKind::Codec, message)
}
