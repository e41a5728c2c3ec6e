//! What backend authors need. Programs that only run tasks need none of it.
//!
//! A backend starts, stops and collects tasks. It implements [`Engine`] for its group, which makes
//! that a [`Group`](crate::Group), and [`Backend`](crate::Backend) for its builder. For each task it:
//!
//! 1. takes a [`Label`] from [`Roll::admit`];
//! 2. runs it through a [`Runner`], or tells the [`Judge`] how it ended elsewhere;
//! 3. stores the [`Report`] in its [`Outcomes`];
//! 4. calls [`Roll::end`], once nothing of the task is left.
//!
//! Everything that a failure means is decided behind those calls.

mod census;
mod engine;
mod judge;
mod map;
#[cfg(all(test, loom))]
mod models;
mod ordered;
mod outcomes;
mod roll;
mod room;
mod runner;
mod spans;
mod task;

pub use engine::{Engine, Want};
pub use judge::{Judge, Report, Setback};
pub use map::{map_each_on_threads, map_on_threads};
pub use ordered::{in_order, is_endless};
pub use outcomes::Outcomes;
pub use roll::Roll;
pub use room::Room;
pub use runner::Runner;
pub use task::Task;

pub use crate::context::cause::{cancelled_by, cause_from_text};
pub use crate::context::{Remote, is_shared, remote_context, wake_on_cancel};
pub use crate::error::chain::is_cancellation;
pub use crate::error::errors::errors_from;
pub use crate::error::failure::Failure;
pub use crate::error::panic::{attempt, contain};
pub use crate::error::task_error::{Label, failure_of, task_error};
pub use crate::group::configure::Config;
pub use crate::group::driver::abandon;
pub use crate::runtime::crew::{Crew, Job};
pub use crate::runtime::gate::{ClosedGate, rest};
pub use crate::runtime::per_process::{PerProcess, generation};
pub use crate::runtime::service::{errand, spawn_service};
#[cfg(loom)]
pub use crate::sync::model::explore;
pub use crate::sync::{Event, LocalEvent, Lock, LockGuard, Padded, futex, spin_until};
