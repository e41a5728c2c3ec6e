//! Starting a worker by `fork`: for `Processes`, and for a pool with `fork_each_call`.
//!
//! **Internal to multi, with no stable API.**

#![allow(missing_debug_implementations, missing_docs)]

mod child;
mod each_call;
mod exec_socket;
mod forker;
mod short_lived;
mod task_thread;

pub use child::ForkOptions;
pub use each_call::{Confine, answer_in_fork, check_can_fork};
pub use forker::Forker;
pub use short_lived::in_short_lived_fork;
