//! What runs in a worker process, forked or started afresh.
//!
//! **Internal to multi, with no stable API.**

#![allow(missing_debug_implementations, missing_docs)]

mod deadlock;
mod directory;
mod growth;
mod job;
mod limits;
mod memory;
mod new_pipes;
mod parent_watcher;
mod port;
mod quiet;
mod reports;
mod server;
pub mod signals;
mod stdio;
mod streaming;

pub use job::{Answer, NoValue, Run, RunningJob, at_start};
pub use limits::{apply as apply_limits, watch_for_deadlock};
pub use memory::{Room, add_to_estimate};
pub use new_pipes::NewPipes;
pub use parent_watcher::ParentWatcher;
pub use port::{InFork, Port};
pub use server::{Assignment, serve, worker_index};
pub use stdio::{
    exit, exit_in_good_order, flush, keep_later_exit_handlers, leave, skip_exit_handlers,
    write_whole_lines,
};
