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
//!
//! Only the items that are documented here are public API. The hidden ones serve this project's own
//! crates, which depend on this exact version.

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

pub use crate::error::failure::Failure;
pub use crate::error::task_error::Label;
pub use crate::group::configure::Config;
pub use crate::group::driver::abandon;
pub use engine::{Engine, Want};
pub use judge::{Judge, Report, Setback};
pub use map::{map_each_on_threads, map_on_threads};
pub use outcomes::Outcomes;
pub use roll::Roll;
pub use runner::Runner;
pub use task::Task;

#[cfg(loom)]
pub use crate::sync::model::explore;
#[doc(hidden)]
pub use {
    crate::context::cause::{cancelled_by, cause_from_text},
    crate::context::{Remote, is_shared, remote_context, wake_on_cancel},
    crate::error::chain::is_cancellation,
    crate::error::errors::errors_from,
    crate::error::panic::{attempt, contain},
    crate::error::task_error::{failure_of, task_error},
    crate::runtime::crew::{Crew, Job},
    crate::runtime::gate::{ClosedGate, rest},
    crate::runtime::per_process::{PerProcess, generation},
    crate::runtime::service::{errand, spawn_service},
    crate::sync::{Event, LocalEvent, Lock, LockGuard, Padded, futex, spin_until},
    ordered::{in_order, is_endless},
    room::Room,
};
