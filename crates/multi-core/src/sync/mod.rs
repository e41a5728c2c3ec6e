//! Locks and waits that are plain words in memory.
//!
//! Those of `std` wrap OS objects on macOS, which a forked child may not use.

mod event;
pub mod futex;
mod lock;
#[cfg(loom)]
pub(crate) mod model;
mod spin;

pub use event::{Event, LocalEvent};
pub use lock::{Lock, LockGuard};
pub use spin::spin_until;

#[cfg(loom)]
pub(crate) use loom::sync::atomic;
#[cfg(not(loom))]
pub(crate) use std::sync::atomic;

/// Keeps a value off the cache lines of what follows it.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Padded<T>(pub T, Gap);

// A gap, not an alignment: over-aligned allocations take the allocator's slow path.
type Gap = [u64; 8];

impl<T> Padded<T> {
    /// Wraps `value`.
    pub fn new(value: T) -> Self {
        Self(value, [0; 8])
    }
}

/// The sleep and wake calls for a word of [`atomic`], which loom replaces with a model.
#[cfg(not(loom))]
pub(crate) use crate::sys::{wait as sleep_on, wake as wake_from};
#[cfg(loom)]
pub(crate) use model::{sleep_on, wake_from};
