//! Cancellation from another process.

use crate::error::Cause;
use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::atomic::AtomicU32;

/// A word in shared memory through which another process cancels a context.
#[derive(Clone, Copy)]
pub struct Remote {
    /// The context is cancelled once this holds anything but `live`. Whoever changes it wakes it.
    pub word: &'static AtomicU32,
    /// An even number. Cancelling the context in this process adds one to the word.
    pub live: u32,
    /// Fetches the reason, given `live`.
    pub cause: &'static (dyn Fn(u32) -> Cause + Sync + RefUnwindSafe),
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remote").finish_non_exhaustive()
    }
}
