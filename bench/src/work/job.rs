//! What one task computes.

use serde::{Deserialize, Serialize};

/// A function of a task's index. Its value is never 0 in practice, so a task that did not run shows.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum Job {
    /// Just enough to show that the task ran.
    Empty,
    /// A few nanoseconds of arithmetic.
    Tiny,
    /// Adds up this many pseudo-random numbers.
    Sum(usize),
    /// Adds up from 2,000 to a million of them.
    Uneven,
}

impl Job {
    #[inline]
    pub fn run(self, index: usize) -> u64 {
        let seed = index as u64;
        match self {
            Self::Empty => seed + 1,
            Self::Tiny => mix(seed),
            Self::Sum(count) => sum(seed, count),
            Self::Uneven => sum(seed, 2000 << (mix(seed) % 10)),
        }
    }
}

/// Spreads the bits of a small number over the whole word.
#[inline]
pub fn mix(seed: u64) -> u64 {
    let product = seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}

/// Never inlined, so that every contender runs the very same instructions.
#[inline(never)]
fn sum(seed: u64, count: usize) -> u64 {
    let (mut state, mut total) = (mix(seed), 0_u64);
    for _ in 0..count {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        total = total.wrapping_add(state);
    }
    total
}
