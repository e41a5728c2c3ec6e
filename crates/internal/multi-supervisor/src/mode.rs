//! How a set's workers start, and which jobs they run.

use multi_link::Message;
use multi_os::clock::Moment;
use std::sync::Arc;

/// What differs between the sets of a pool, a map, a stream and a group.
#[derive(Clone, Debug)]
pub enum Mode {
    /// Workers are copies of the executable. They run any job, and stay until they are dismissed.
    Pool {
        /// Whether workers are started, and replaced, before a job needs them.
        eager: bool,
        /// What a worker gets if it asks for an argument as it starts.
        start_argument: Arc<Message>,
    },
    /// Workers are forked after the whole input has been read, so each can run every job.
    WholeInput,
    /// Workers are forked while the input is read. Each can run only the jobs that came before it.
    Batches {
        /// When the newest job was submitted. A new set has zero.
        last_submit: Moment,
    },
    /// Each worker is forked for one task. There is no queue.
    OneTask,
}

impl Mode {
    pub(crate) fn is_pool(&self) -> bool {
        matches!(self, Self::Pool { .. })
    }

    pub(crate) fn is_one_task(&self) -> bool {
        matches!(self, Self::OneTask)
    }
}
