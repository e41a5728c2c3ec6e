//! Actors, retries, schedules, services and subprocesses for the main function of a daemon.
//!
//! ```
//! use multi_run::prelude::*;
//! use std::time::Duration;
//!
//! let shutdown = shutdown_signal()?;
//! let stopped = Actors::new()
//!     .add_task("heartbeat", |ctx| {
//!         Schedule::every(Duration::from_secs(10)).run(ctx, |_| Ok(println!("alive")))
//!     })
//!     .add_task("import", |ctx| {
//!         Retry::fixed(Duration::from_secs(1)).attempts(5).run(ctx, |_| Ok(()))
//!     })
//!     .parent(&shutdown)
//!     .run()?;
//! assert_eq!(stopped.by(), Some("import"));
//! # anyhow::Ok(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Run the parts of a program, and stop them all when one ends | [`Actors`] |
//! | Stop on Ctrl-C or SIGTERM | [`shutdown_signal`] |
//! | Try again after a failure | [`Retry`] |
//! | Run a job at a fixed rate | [`Schedule`] |
//! | Start and stop one long-running function | [`Service`] |
//! | Run a subprocess that stops with a context | [`RunCommand`] |

mod actors;
mod command;
mod retry;
mod schedule;
mod service;
mod signal;
mod task;
mod ticks;

pub use actors::{Actors, Stopped};
pub use command::RunCommand;
#[doc(no_inline)]
pub use multi_core::{
    Backend, CancelGuard, Cancelled, Cause, Configure, Context, ErrorKind, Errors, Group, Outcome,
    Recorder, Scope, StillRunning, TaskError, Until, catch,
};
pub use retry::Retry;
pub use schedule::Schedule;
pub use service::{AlreadyRunning, Service};
pub use signal::{Signal, shutdown_signal};
pub use ticks::Overrun;

/// The builders, the traits, and the types that most programs name.
pub mod prelude {
    pub use crate::{Actors, Overrun, Retry, Schedule, Service, shutdown_signal};
    pub use multi_core::prelude::*;
}
