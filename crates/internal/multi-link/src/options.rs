//! The options of a set of workers, which the parent and each worker both go by.

use crate::Confinement;
use crate::relay::Carrier;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// An error may be this large however small `max_result_size` is.
const ERROR_ALLOWANCE: usize = 1 << 20;

/// Most fields are the builders' options of the same names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Options {
    /// The most processes at a time, with those that are leaving. A group keeps its limit itself.
    pub workers: usize,
    pub queue: usize,
    pub task_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub grace: Duration,
    pub max_result_size: usize,
    pub memory_limit: Option<usize>,
    pub cpu_limit: Option<Duration>,
    pub recycle_after: Option<usize>,
    pub recycle_above: Option<usize>,
    pub kill_descendants: bool,
    pub capture_output: Option<usize>,
    pub fork_each_call: bool,
    pub confinement: Option<Confinement>,
    /// Whether such a result can stop the group. The worker's next job must then wait until the
    /// parent has acknowledged it.
    pub success_can_stop: bool,
    pub error_can_stop: bool,
    /// Whether code of the user's runs before the first job, and may print.
    pub has_set_up: bool,
    /// A pool sends its workers the names of these.
    #[serde(skip)]
    pub carriers: Vec<Carrier>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            workers: 0,
            queue: 1 << 16,
            task_timeout: None,
            idle_timeout: None,
            grace: Duration::from_secs(1),
            max_result_size: 1 << 30,
            memory_limit: None,
            cpu_limit: None,
            recycle_after: None,
            recycle_above: None,
            kill_descendants: false,
            capture_output: None,
            fork_each_call: false,
            confinement: None,
            success_can_stop: false,
            error_can_stop: false,
            has_set_up: false,
            carriers: Vec::new(),
        }
    }
}

impl Options {
    /// Whether the workers are in a sandbox.
    #[inline]
    pub fn is_confined(&self) -> bool {
        self.confinement.is_some()
    }

    /// The most bytes in an error. One takes fifty times that once it is read, whatever the task's type is,
    /// so a confined worker's are short.
    pub fn longest_error(&self) -> usize {
        match self.is_confined() {
            true => ERROR_ALLOWANCE,
            false => self.max_result_size.max(ERROR_ALLOWANCE),
        }
    }

    /// The `trace` of a worker's, as it may be printed.
    pub(crate) fn checked_trace(&self, trace: &[u8]) -> Vec<u8> {
        let confinement = self.confinement.as_ref();
        confinement.map_or_else(|| trace.into(), |it| it.check_trace(trace))
    }

    /// Whether any result can stop the group.
    #[inline]
    pub fn can_stop_group(&self) -> bool {
        self.success_can_stop || self.error_can_stop
    }
}
