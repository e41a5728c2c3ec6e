//! A job, and the ways in which one ends.

use crate::clock::Moment;
use crate::link::Tag;
use multi_core::backend::{Failure, Label, Task};

pub(crate) struct Job {
    pub label: Label,
    /// Empty for a forked worker, which finds its item by the index.
    pub argument: Vec<u8>,
}

pub(super) enum Reply {
    /// The worker's own message.
    Sent(Tag, Vec<u8>),
    /// The worker died, or never got as far as the job.
    Lost(Failure),
    /// It was killed for not stopping. `late` says that its own deadline had passed.
    Killed {
        failure: Failure,
        late: bool,
    },
    Skipped,
}

/// What a step has found.
pub(super) enum News {
    Reply {
        label: Label,
        reply: Reply,
        at: Moment,
    },
    /// The process of a group's task is gone, so the parent's copy of the task may go too.
    Gone { label: Label, task: Task<()> },
}

impl News {
    pub fn at(&self) -> Moment {
        match self {
            Self::Reply { at, .. } => *at,
            Self::Gone { .. } => Moment::MAX,
        }
    }
}
