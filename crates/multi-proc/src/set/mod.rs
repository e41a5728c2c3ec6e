//! The parent's side of the process engine: a set of workers, and the jobs that they run.
//!
//! All of it is one [`State`] behind one lock, and [`State::step`] brings that up to date. Whoever
//! has a reason may step: a caller whose bell has rung, or a supervisor. A step never blocks and
//! runs no code of the user's. It leaves each [`Reply`] in the mailbox of a [`Client`].
//!
//! A set does not know how its workers are born. Its user asks for a [`State::vacancy`], forks or
//! launches a process, and adds it.

mod client;
mod death;
mod descriptors;
mod graves;
mod jobs;
mod life;
mod log;
mod mailbox;
#[cfg(all(test, loom))]
mod models;
mod reply;
mod rules;
mod staffing;
mod state;
mod tick;
mod worker;

pub(crate) use client::{Client, WorkerSet, drop_last};
pub(crate) use jobs::Job;
pub(crate) use life::Timing;
pub(crate) use reply::Reply;
pub(crate) use rules::Rules;
pub(crate) use state::State;
pub(crate) use tick::TICK;
pub(crate) use worker::Newborn;
