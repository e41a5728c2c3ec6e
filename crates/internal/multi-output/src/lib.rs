//! The standard output and error of worker processes.
//!
//! A worker prints into pipes, which one thread of its parent empties. What comes out goes to the
//! program's own streams in whole lines, or for `capture_output` into a buffer that keeps the end.
//! Once the worker has gone, a pipe that other processes still write to is handed to `cat`.
//!
//! **Internal to multi, with no stable API.**

#![allow(missing_debug_implementations, missing_docs)]

mod barrier;
mod lines;
mod output;
mod pipe;
mod pipes;
mod reader;
mod relay;
mod stream;
mod tail;
mod writer;

pub use barrier::{Barrier, Progress};
pub use output::{Output, WorkerEnds};
pub use pipes::{ForkGuard, close_broken_streams, wait_for_callbacks};
