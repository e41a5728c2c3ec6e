//! Buffers that a thread reuses from one message to the next.

use std::cell::Cell;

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

impl Scratch {
    /// Lends `work` empty buffers. A nested call, or one while the thread exits, gets new ones.
    #[inline]
    pub(super) fn with<R>(work: impl FnOnce(&mut Self) -> R) -> R {
        let spare = SPARE.try_with(Cell::take).ok().flatten();
        let mut scratch = spare.unwrap_or_default();
        let result = work(&mut scratch);
        if scratch.body.capacity().max(scratch.bulk.capacity()) <= KEEP {
            scratch.body.clear();
            scratch.bulk.clear();
            let _ = SPARE.try_with(|spare| spare.set(Some(scratch)));
        }
        result
    }
}
