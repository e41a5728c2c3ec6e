//! Random numbers, for names and marks that must not repeat.

use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

/// Bits that differ between calls and between processes.
pub fn random() -> u64 {
    // A forked child inherits the hasher's keys, so the pid and the time go in too.
    RandomState::new().hash_one((std::process::id(), Instant::now()))
}
