//! Stops a deep value before it overflows the stack.

use crate::stack;

/// How deep a value may nest on a stack whose size is not known, such as a coroutine's.
const MOST_ON_UNKNOWN_STACK: u32 = 1024;

/// Most values are no deeper than this, and never pay for a look at the stack.
const SHALLOW: u32 = 6;

/// Stack for what runs at the deepest level: the allocator, a flush, a signal handler.
const RESERVE: usize = 20 << 10;

/// Why a recursion may go no deeper.
#[derive(Debug)]
pub enum TooDeep {
    /// The stack's size is not known, and it has this many levels.
    Levels(u32),
    /// The stack is nearly used up.
    Stack,
}

/// How deep an encoder or a decoder is in its value.
#[derive(Debug, Default)]
pub struct Depth {
    levels: u32,
    /// The most stack that one level has taken so far. It depends on the type and the build.
    largest_frame: u32,
    /// The stack that was left at the last look.
    left: usize,
}

impl Depth {
    /// Goes one level down, if the stack has room for that.
    #[inline]
    pub fn descend(&mut self) -> Result<(), TooDeep> {
        if self.levels >= SHALLOW {
            self.check()?;
        }
        self.levels += 1;
        Ok(())
    }

    /// Goes one level up.
    #[inline]
    pub fn ascend(&mut self) {
        self.levels -= 1;
    }

    #[inline(never)]
    fn check(&mut self) -> Result<(), TooDeep> {
        let Some(left) = stack::left() else {
            if self.levels >= MOST_ON_UNKNOWN_STACK {
                return Err(TooDeep::Levels(MOST_ON_UNKNOWN_STACK));
            }
            return Ok(());
        };
        let frame = u32::try_from(self.left.saturating_sub(left)).unwrap_or(u32::MAX);
        (self.left, self.largest_frame) = (left, self.largest_frame.max(frame));
        Self::spare(left, 2 * self.largest_frame as usize)
    }

    /// Checks that `bytes` of stack can be used, out of `left`.
    pub fn spare(left: usize, bytes: usize) -> Result<(), TooDeep> {
        if left < RESERVE + bytes {
            return Err(TooDeep::Stack);
        }
        Ok(())
    }
}
