//! What the groups of all backends share. [`backend`](crate::backend) shows it to their authors.

mod capacity;
mod judge;
#[cfg(all(test, loom))]
mod models;
mod nesting;
mod outcomes;
mod range_set;
mod roll;
mod runner;
mod task;
mod task_count;
mod traits;

pub(crate) use nesting::in_a_task;

pub use capacity::Capacity;
pub use judge::{Judge, Report, Setback};
pub use outcomes::Outcomes;
pub use roll::Roll;
pub use runner::Runner;
pub use task::Task;
pub use task_count::Want;
pub use traits::Engine;
