//! Stops a deep value before it overflows the stack.

use super::error::{Error, Result};
use multi_os::stack;

/// How deep a value may nest on a stack whose size is not known, such as a coroutine's.
const MOST_ON_UNKNOWN_STACK: u32 = 1024;

/// Most values are no deeper than this, and never pay for a look at the stack.
const SHALLOW: u32 = 6;

/// Stack for what runs at the deepest level: the allocator, a flush, a signal handler.
const RESERVE: usize = 20 << 10;

/// How deep an encoder or a decoder is in its value.
#[derive(Default)]
pub(super) struct Depth {
    levels: u32,
    /// The most stack that one level has taken so far. It depends on the type and the build.
    largest_frame: u32,
    /// The stack that was left at the last look.
    left: usize,
}

impl Depth {
    /// Goes one level down, if the stack has room for that.
    #[inline]
    pub(super) fn descend(&mut self) -> Result {
        if self.levels >= SHALLOW {
            self.check()?;
        }
        self.levels += 1;
        Ok(())
    }

    #[inline]
    pub(super) fn ascend(&mut self) {
        self.levels -= 1;
    }

    #[inline(never)]
    fn check(&mut self) -> Result {
        let Some(left) = stack::left() else {
            if self.levels >= MOST_ON_UNKNOWN_STACK {
                return Err(Error::too_deep(MOST_ON_UNKNOWN_STACK));
            }
            return Ok(());
        };
        let frame = u32::try_from(self.left.saturating_sub(left)).unwrap_or(u32::MAX);
        (self.left, self.largest_frame) = (left, self.largest_frame.max(frame));
        Self::spare(left, 2 * self.largest_frame as usize)
    }

    /// Checks that `bytes` of stack can be used, out of `left`.
    pub(super) fn spare(left: usize, bytes: usize) -> Result {
        if left < RESERVE + bytes {
            return Err(Error::out_of_stack());
        }
        Ok(())
    }
}
