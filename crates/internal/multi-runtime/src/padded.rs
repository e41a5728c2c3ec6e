//! Keeping values that different threads write apart.

/// Keeps a value off the cache lines of what follows it.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Padded<T>(pub T, Gap);

// A gap, not an alignment as in crossbeam's `CachePadded`: an over-aligned allocation takes glibc's
// slow path. By callgrind, that adds 6% to the instructions of a scope of four empty tasks.
type Gap = [u64; 8];

impl<T> Padded<T> {
    /// Wraps `value`.
    pub fn new(value: T) -> Self {
        Self(value, [0; 8])
    }
}
