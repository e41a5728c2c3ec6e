//! The options that `Processes` and `Pool` share.

use multi_wire::relay::{Carrier, Pack};
use std::time::Duration;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub grace: Duration,
    pub max_result_size: usize,
    pub memory_limit: Option<usize>,
    pub cpu_limit: Option<Duration>,
    pub kill_descendants: bool,
    pub capture_output: Option<usize>,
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
            capture_output: None,
            carriers: Vec::new(),
        }
    }
}

impl Options {
    /// The halves of the carriers that a worker needs.
    pub fn packs(&self) -> Vec<Pack> {
        self.carriers.iter().map(|carrier| carrier.pack).collect()
    }
}
