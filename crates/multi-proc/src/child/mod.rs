//! What runs in a worker process, forked or started afresh.

mod call;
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
pub(crate) use port::Port;
pub(crate) use server::{Jobs, serve};
pub(crate) use stdio::{exit, flush, keep_later_exit_handlers, redirect, skip_exit_handlers};
