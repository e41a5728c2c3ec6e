//! The parent's side of the process engine: a set of workers, and the jobs that they run.
//!
//! A [`WorkerSet`] has the workers. Each call, map or group is a [`Client`] of one: it submits jobs,
//! waits, and takes a [`Reply`] for each.
//!
//! Behind the two is one private state with one lock. A *step* brings it up to date: it reads
//! replies, reaps the dead, enforces deadlines and feeds the queue. A step never blocks and runs no
//! code of the user's, so a caller that waits takes one, and so does a supervisor's thread.

mod client;
mod death;
mod descriptors;
mod forker;
mod jobs;
mod life;
mod log;
mod mailbox;
mod mode;
#[cfg(all(test, loom))]
mod models;
mod reaped;
mod reply;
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
pub use forker::{Forker, answer_in_fork, check_can_fork};
pub use jobs::Job;
pub use mode::Mode;
pub use reply::{Ending, Reply};
pub use stats::Stats;
pub use tick::TICK;
pub use worker::NewWorker;
pub use worker_set::WorkerSet;
