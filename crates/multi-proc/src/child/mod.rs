//! What runs in a worker process, forked or started afresh.

mod deadlock;
mod directory;
pub(crate) mod fork;
mod gauge;
mod job;
mod lifeline;
mod limits;
mod memory;
mod port;
mod reports;
mod server;
pub(crate) mod signals;
mod stdio;

pub(crate) use job::{Answer, Run, RunningJob, Trouble, at_start};
pub(crate) use lifeline::Lifeline;
pub(crate) use limits::apply as apply_limits;
pub(crate) use memory::Room;
pub(crate) use port::Port;
pub use server::worker_index;
pub(crate) use server::{Assignment, serve};
pub(crate) use stdio::{
    exit, exit_in_good_order, flush, keep_later_exit_handlers, leave, redirect, skip_exit_handlers,
};
