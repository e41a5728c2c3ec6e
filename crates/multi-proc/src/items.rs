//! The items of a map, as the parent keeps them for its forks to find.

use multi_runtime::discard_each;
use std::collections::{BTreeMap, VecDeque};

/// How far a map reads ahead at most, unless the user says otherwise.
pub(crate) const WINDOW: usize = 1 << 18;

/// They are numbered from 0, in the order in which they are sent.
pub(crate) struct Items<I> {
    /// Those that have been sent, from index `first` on. One that has been taken leaves a hole.
    sent: VecDeque<Option<I>>,
    first: usize,
    /// Those that a whole window has overtaken. In `sent`, one would keep every hole behind it.
    overtaken: BTreeMap<usize, I>,
    /// The rest of a whole input.
    pub unsent: VecDeque<Option<I>>,
}

impl<I> Items<I> {
    pub fn new() -> Self {
        Self {
            sent: VecDeque::new(),
            first: 0,
            overtaken: BTreeMap::new(),
            unsent: VecDeque::new(),
        }
    }

    /// The index of the next to be sent.
    pub fn end(&self) -> usize {
        self.first + self.sent.len()
    }

    /// How many have been read.
    pub fn read(&self) -> usize {
        self.end() + self.unsent.len()
    }

    #[inline]
    pub fn send(&mut self, item: I) {
        if self.sent.len() == WINDOW {
            let oldest = self.sent.pop_front().flatten();
            self.overtaken.extend(oldest.map(|it| (self.first, it)));
            self.first += 1;
        }
        self.sent.push_back(Some(item));
    }

    /// The parent takes its own copy of an item, to drop it.
    #[inline]
    pub fn take(&mut self, index: usize) -> Option<I> {
        self.take_with(index, Option::take)
    }

    /// A worker takes an item to run it. It leaves no hole, since that write would give every worker
    /// its own copy of every page of items.
    ///
    /// # Safety
    ///
    /// This item must not be taken again, and `self` must never be dropped.
    #[inline]
    pub unsafe fn take_unmarked(&mut self, index: usize) -> Option<I> {
        // SAFETY: the caller promises that the original is not used again.
        self.take_with(index, |place| unsafe { std::ptr::read(place) })
    }

    #[inline]
    fn take_with(&mut self, index: usize, take: impl Fn(&mut Option<I>) -> Option<I>) -> Option<I> {
        match (index.checked_sub(self.first), index.checked_sub(self.end())) {
            (_, Some(beyond)) => take(&mut self.unsent[beyond]),
            (Some(at), None) => take(&mut self.sent[at]),
            (None, None) => self.overtaken.remove(&index),
        }
    }

    /// Forgets the holes at the front.
    #[inline]
    pub fn trim(&mut self) {
        while let Some(None) = self.sent.front() {
            self.sent.pop_front();
            self.first += 1;
        }
    }
}

impl<I> Drop for Items<I> {
    fn drop(&mut self) {
        discard_each(std::mem::take(&mut self.overtaken));
        discard_each(self.sent.drain(..).chain(self.unsent.drain(..)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_item_keeps_no_memory_behind_it() {
        let (mut items, stuck) = (Items::new(), [0, 5, WINDOW + 1]);
        for index in 0..3 * WINDOW {
            items.send(index);
            if !stuck.contains(&index) {
                assert_eq!(items.take(index), Some(index));
                items.trim();
            }
        }
        assert!(items.sent.capacity() <= WINDOW);
        assert_eq!(items.end(), 3 * WINDOW);
        assert_eq!(stuck.map(|index| items.take(index)), stuck.map(Some));
        assert_eq!(stuck.map(|index| items.take(index)), [None; 3]);
    }
}
