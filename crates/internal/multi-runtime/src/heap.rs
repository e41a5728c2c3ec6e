//! Stops a large value before it runs the process out of memory.
//!
//! A `Deserialize` allocates by itself, and Rust aborts when that fails. So the decoder estimates what
//! the value takes, and every so often asks the allocator, fallibly, for somewhat more than the next
//! step will need.

use std::collections::TryReserveError;
use std::hint::black_box;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// How many bytes of the estimate pass between two questions. Smaller values never ask.
const STEP: usize = 256 << 10;

/// What is asked for to cover one step. The estimate can be several times too low: a `BTreeMap` of
/// one entry allocates room for eleven.
const MARGIN: usize = 16 * STEP;

/// What an allocator adds to a small block.
const BLOCK_OVERHEAD: usize = 16;

/// A fork inherits it, as it does the limit.
static MAY_RUN_OUT: AtomicBool = AtomicBool::new(false);

/// Lets decoding use up all of this process's memory. It is for a worker with a `memory_limit`, where an
/// abort is the error of that one task, and an estimate would refuse some values that fit.
pub fn let_memory_run_out() {
    MAY_RUN_OUT.store(true, Relaxed);
}

/// An estimate of what one value has allocated so far.
#[derive(Debug, Default)]
pub struct Headroom {
    /// The estimate, in bytes.
    pub used: usize,
    used_when_asked: usize,
    /// The bytes in the collections that are being filled. Each may have to move to grow.
    pub growing: usize,
}

impl Headroom {
    /// Notes that the reader is about to allocate `bytes`.
    #[inline]
    pub fn allocate(&mut self, bytes: usize) -> Result<(), TryReserveError> {
        self.used = self.used.wrapping_add(bytes + BLOCK_OVERHEAD);
        if self.used.wrapping_sub(self.used_when_asked) > STEP {
            return self.ask(bytes);
        }
        Ok(())
    }

    /// Notes that the reader is about to add an element of `bytes` to a collection.
    #[inline]
    pub fn grow(&mut self, bytes: usize) -> Result<(), TryReserveError> {
        self.growing += bytes;
        self.allocate(bytes)
    }

    #[cold]
    fn ask(&mut self, bytes: usize) -> Result<(), TryReserveError> {
        self.used_when_asked = self.used;
        if MAY_RUN_OUT.load(Relaxed) {
            return Ok(());
        }
        // A hash table's next block is 2.3 times what it holds, and a `Vec`'s twice.
        let wanted = bytes.saturating_add(MARGIN + self.growing / 2 * 5);
        let mut block = Vec::<u8>::new();
        block.try_reserve_exact(wanted)?;
        // The compiler may remove an allocation that nobody looks at.
        black_box(block);
        Ok(())
    }
}
