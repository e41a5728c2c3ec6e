//! Buffers that a thread reuses from one message to the next.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

/// A buffer that has grown past this is freed after use.
const KEEP: usize = 4 << 20;

thread_local! {
    static SPARE: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// The two parts of an encoded message.
#[derive(Default)]
pub(super) struct Scratch {
    pub(super) body: Vec<u8>,
    pub(super) bulk: Vec<u8>,
}

/// Gives the buffers back to its thread when dropped.
pub(super) struct ScratchGuard(Option<Box<Scratch>>);

impl Scratch {
    /// Empty buffers. A nested call, or one while the thread exits, gets new ones.
    #[inline]
    pub(super) fn take() -> ScratchGuard {
        let spare = SPARE.try_with(Cell::take).ok().flatten();
        ScratchGuard(Some(spare.unwrap_or_default()))
    }
}

impl Deref for ScratchGuard {
    type Target = Scratch;

    #[inline]
    fn deref(&self) -> &Scratch {
        self.0.as_ref().expect("only dropping takes it")
    }
}

impl DerefMut for ScratchGuard {
    #[inline]
    fn deref_mut(&mut self) -> &mut Scratch {
        self.0.as_mut().expect("only dropping takes it")
    }
}

impl Drop for ScratchGuard {
    #[inline]
    fn drop(&mut self) {
        if self.body.capacity().max(self.bulk.capacity()) <= KEEP {
            self.body.clear();
            self.bulk.clear();
            let _ = SPARE.try_with(|spare| spare.set(self.0.take()));
        }
    }
}
