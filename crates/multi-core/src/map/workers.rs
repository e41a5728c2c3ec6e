//! The two things that a map asks of a backend.

use crate::TaskError;
use std::time::Duration;

/// The side of a map's workers that takes items. It is dropped when the input ends.
pub trait Dispatch<I> {
    /// Starts the item `index`, or queues it. It must get a result even if no other call follows,
    /// apart from [`flush`](Self::flush).
    ///
    /// Items are quick enough for a worker to take `batch` of them at a time.
    fn send(&mut self, index: usize, item: I, batch: usize);

    /// Sends `items`, numbered from `first`, while it has room. It may stop after any of them.
    #[inline]
    fn send_some(&mut self, first: usize, mut items: impl Iterator<Item = I>, batch: usize) {
        let mut index = first;
        while self.has_room()
            && let Some(item) = items.next()
        {
            self.send(index, item, batch);
            index += 1;
        }
    }

    /// Whether it can take another item now. If not, [`Collect::wait`] must return once it can.
    /// It is not asked where the input has a thread of its own.
    fn has_room(&self) -> bool {
        true
    }

    /// Says that no item will come for a while.
    fn flush(&mut self) {}
}

/// The side of a map's workers that gives results. Each is reported to the map's
/// [`Judge`](crate::backend::Judge) first.
pub trait Collect<T> {
    /// The most items that the window may grow to for each worker, if they and their values are
    /// small and have no destructor.
    const PLAIN_WINDOW: usize = 8192;

    /// The most items that the window may grow to, if the usual bounds do not suit.
    const LARGEST_WINDOW: Option<usize> = None;

    /// Whether [`drain`](Self::drain) has something to give. It is asked before each read of a
    /// quick input, so it must be cheap, and may be late.
    fn has_results(&self) -> bool;

    /// Calls `each` with the index and the result of the items that have ended. It does not block.
    fn drain(&mut self, each: impl FnMut(usize, Result<T, TaskError>));

    /// Blocks until something has happened since the last `drain`. It may return early. While items
    /// are `quick`, it should let a few results gather.
    fn wait(&mut self, quick: bool);

    /// About how long it takes to hand a batch over. Batches grow until this is a tenth of the time.
    fn cost(&self) -> Duration {
        Duration::from_micros(25)
    }

    /// How long the caller has waited, in all, with no worker at work. That does not make items slow.
    fn stalled(&self) -> Duration {
        Duration::ZERO
    }
}
