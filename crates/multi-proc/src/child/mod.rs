//! What runs in a worker process, forked or started afresh.

mod deadlock;
mod directory;
pub(crate) mod fork;
mod growth;
mod job;
mod limits;
mod memory;
mod parent_watcher;
mod port;
mod reports;
mod server;
pub(crate) mod signals;
mod stdio;

pub(crate) use job::{Answer, NoValue, Run, RunningJob, at_start};
pub(crate) use limits::apply as apply_limits;
pub(crate) use memory::Room;
pub(crate) use parent_watcher::ParentWatcher;
pub(crate) use port::Port;
pub use server::worker_index;
pub(crate) use server::{Assignment, serve};
pub(crate) use stdio::{
    exit, exit_in_good_order, flush, keep_later_exit_handlers, leave, redirect, skip_exit_handlers,
};
