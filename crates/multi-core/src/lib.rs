//! Traits, contexts, errors and stopping rules for groups of blocking tasks.
//!
//! Programs depend on a backend, which re-exports everything here: `multi-thread` for reused
//! threads, `multi-pthread` for raw POSIX threads, or `multi-proc` for processes. Depend on this
//! crate to write code that works on any of them:
//!
//! ```
//! use multi_core::prelude::*;
//!
//! fn total(backend: impl Backend<u64>, data: &[u64]) -> Result<u64, Errors> {
//!     let sums = backend.limit(4).until(Until::FirstError).scope(|g| {
//!         for chunk in data.chunks(2) {
//!             g.spawn(move |_| Ok(chunk.iter().sum()));
//!         }
//!     })?;
//!     Ok(sums.iter().sum())
//! }
//!
//! assert_eq!(total(multi_thread::Threads::new(), &[1, 2, 3, 4, 5]).unwrap(), 15);
//! ```
//!
//! | For | See |
//! |---|---|
//! | Making a group, or mapping over items | [`Backend`] |
//! | Limits, deadlines and stopping rules | [`Configure`], [`Until`] |
//! | Spawning and waiting | [`Group`] |
//! | Cancellation | [`Context`] |
//! | What went wrong | [`Errors`], [`TaskError`] |
//! | Writing a backend | [`backend`] |

// Each of these imports only from those before it: error, outcome, context, rules, config, engine,
// group, map, place, backend.
pub mod backend;
mod config;
mod context;
mod engine;
mod error;
mod group;
mod map;
mod outcome;
mod place;
mod rules;

pub use config::Configure;
pub use context::{CancelGuard, Context};
pub use error::{Cancelled, Cause, ErrorKind, Errors, Recorder, StillRunning, TaskError, catch};
pub use group::{Group, Scope};
pub use map::Stream;
pub use outcome::Outcome;
pub use place::Backend;
pub use rules::Until;

/// The traits, and the types that most programs name.
pub mod prelude {
    pub use crate::{
        Backend, Configure, Context, ErrorKind, Errors, Group, Outcome, TaskError, Until,
    };
}
