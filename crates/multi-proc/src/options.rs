//! The options that `Processes` and `Pool` share.

use crate::child::Terms;
use multi_wire::relay::Carrier;
use std::time::Duration;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub grace: Duration,
    pub max_result_size: usize,
    pub memory_limit: Option<usize>,
    pub cpu_limit: Option<Duration>,
    pub kill_descendants: bool,
    pub carriers: Vec<Carrier>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            grace: Duration::from_secs(1),
            max_result_size: 1 << 30,
            memory_limit: None,
            cpu_limit: None,
            kill_descendants: false,
            carriers: Vec::new(),
        }
    }
}

impl Options {
    /// The part that a worker needs, where no stopping rule heeds its results.
    pub fn terms(&self, task_timeout: Option<Duration>) -> Terms {
        Terms {
            task_timeout,
            max_result_size: self.max_result_size,
            memory_limit: self.memory_limit,
            cpu_limit: self.cpu_limit,
            packs: self.carriers.iter().map(|carrier| carrier.pack).collect(),
            heeds_successes: false,
            heeds_errors: false,
            one_job: false,
        }
    }

    /// Which option may be behind a death by `signal`.
    pub fn hint(&self, signal: i32) -> &'static str {
        match signal {
            libc::SIGXCPU if self.cpu_limit.is_some() => ", having used up its `cpu_limit`",
            libc::SIGABRT | libc::SIGSEGV if self.memory_limit.is_some() => {
                ", perhaps for reaching its `memory_limit`"
            }
            _ => "",
        }
    }
}
