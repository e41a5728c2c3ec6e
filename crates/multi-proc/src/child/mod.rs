//! What runs in a worker process, forked or started afresh.

mod call;
mod deadlock;
mod directory;
mod gauge;
mod lifeline;
mod limits;
mod memory;
mod port;
mod reports;
mod server;
pub(crate) mod signals;
mod stdio;

pub(crate) use call::{Answer, Call, Terms, at_start};
pub(crate) use lifeline::Lifeline;
pub(crate) use limits::apply as apply_limits;
pub(crate) use memory::Room;
pub(crate) use port::Port;
pub(crate) use server::{Jobs, serve};
pub(crate) use stdio::{
    exit, exit_in_good_order, flush, keep_later_exit_handlers, leave, redirect, skip_exit_handlers,
};
