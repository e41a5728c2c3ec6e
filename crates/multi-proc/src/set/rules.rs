//! What differs between one set of workers and another.

use super::life::Timing;
use crate::link::Message;
use crate::options::Options;
use std::sync::Arc;

#[derive(Clone, Debug, Default)]
pub(crate) struct Rules {
    pub options: Arc<Options>,
    pub timing: Timing,
    /// The most processes at a time, with those that are leaving.
    pub workers: usize,
    /// The most calls that may wait for a worker.
    pub queue: usize,
    /// Whether each worker is born with its one job.
    pub one_job: bool,
    /// Whether a reply can stop the group. It is then acknowledged only once it has been judged.
    pub heeded: bool,
    /// Whether workers are started, and replaced, before a job needs them.
    pub eager: bool,
    /// What a worker gets if it asks for an argument as it starts.
    pub start_argument: Arc<Message>,
}
