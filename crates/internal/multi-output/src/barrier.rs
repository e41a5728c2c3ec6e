//! A point in a worker's output, which an outcome must not overtake.

use crate::pipe::Pipe;
use crate::pipes;
use std::io;
use std::sync::Arc;

/// A position that no pipe reaches. It is passed when the pipe is released.
pub(crate) const RELEASE: u64 = u64::MAX;

/// What must be written before a job's outcome is given.
#[derive(Clone, Default)]
pub struct Barrier {
    /// A position in each of the worker's pipes that has something left to write.
    pub(crate) positions: [Option<(Arc<Pipe>, u64)>; 2],
    /// Whether all of that may be another job's, which the worker ran just before or after.
    pub may_be_anothers: bool,
}

/// How far the output has come towards a [`Barrier`].
#[derive(Debug)]
pub enum Progress {
    Writing,
    /// It waits for a reader of the program's stream.
    Blocked,
    Passed,
    /// Some of it could not be written.
    Failed(io::Error),
}

impl Barrier {
    /// Whether it had nothing to wait for from the start.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.positions.iter().all(Option::is_none)
    }

    pub fn progress(&self) -> Progress {
        let mut progress = Progress::Passed;
        for (pipe, position) in self.positions.iter().flatten() {
            // In this order, a pipe that is released has its last count and its error.
            let (is_released, written) = (pipe.is_released(), pipe.written());
            match pipe.error.get() {
                _ if written >= *position => {}
                Some(&error) if is_released => progress = Progress::Failed(error.into()),
                _ if is_released => {}
                _ if pipe.stream.is_some_and(pipes::is_blocked) => return Progress::Blocked,
                _ => return Progress::Writing,
            }
        }
        progress
    }
}
