//! Carries the `log` records and `tracing` events of a worker to its program's logger and subscriber.
//!
//! A worker has a forwarder for each, which writes *entries* to a ring of its link. A step of
//! the parent moves them to the queue of the call that they belong to. The blocked caller takes them
//! from there, or else one thread for the whole program does, since a logger is the user's code.
//!
//! A fork of a worker inherits the forwarders, and its entries pass through that worker in turn.
//!
//! **Internal to multi, with no stable API.**

#![allow(missing_debug_implementations, missing_docs)]
#![cfg_attr(
    not(all(feature = "log", feature = "tracing")),
    allow(dead_code, unused_variables, reason = "each feature uses a part")
)]

mod entry;
mod filter;
mod parent;
mod worker;

pub use filter::Filter;
pub use parent::{Backlog, Item, Lifecycle, Listener, LogReader, Queue, WorkerEvent, flush};
pub use worker::{connect, follow, is_forwarding};
