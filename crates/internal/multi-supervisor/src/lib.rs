//! The parent's side of the process engine: a set of workers, and the jobs that they run.
//!
//! A [`WorkerSet`] has the workers. Each call, map or group is a [`Client`] of one: it submits jobs,
//! waits, and takes a [`Reply`](multi_link::Reply) for each.
//!
//! Behind the two is one private state with one lock. A *step* brings it up to date: it reads
//! replies, reaps the dead, enforces deadlines and feeds the queue. A step never blocks and runs no
//! code of the user's, so a caller that waits takes one, and so does a supervisor's thread.
//!
//! **Internal to multi, with no stable API.**

#![allow(missing_debug_implementations, missing_docs)]

mod client;
mod hand_out;
mod mode;
mod reaped;
mod slots;
mod starts;
mod state;
mod stats;
pub mod supervisor;
mod tick;
mod wait;
mod worker;
mod worker_set;

pub use client::Client;
pub use mode::Mode;
pub use multi_jobs::{Job, TICK};
pub use stats::Stats;
pub use worker::{Confined, NewWorker, Preload};
pub use worker_set::WorkerSet;
