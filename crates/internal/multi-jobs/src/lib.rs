//! The jobs of a set of workers, from their submission until their replies are taken.
//!
//! [`Jobs`] knows whose each job is, and where it is. A [`Mailbox`] holds a client's replies. Nothing
//! here knows of processes: `multi-supervisor` has those, and the lock around it all.
//!
//! **Internal to multi, with no stable API.**

#![allow(missing_debug_implementations, missing_docs)]

mod jobs;
mod mailbox;
#[cfg(all(test, loom))]
mod models;

pub use jobs::{CauseText, EXPECTED_FOR, Job, Jobs, Printed, Taker, Ticket};
pub use mailbox::{Mailbox, Streamed, Wake, Word};

/// The usual time between two looks at a set's workers, in nanoseconds.
pub const TICK: u64 = 10 * multi_os::clock::MILLISECOND;
