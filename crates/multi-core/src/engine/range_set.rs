//! A set of indexes that is small while they are mostly consecutive.

use std::collections::BTreeMap;
use std::ops::Range;

/// Disjoint ranges, never adjacent. The highest is kept apart, since most insertions extend it.
#[derive(Debug, Default)]
pub(super) struct RangeSet {
    /// From start to end.
    lower: BTreeMap<usize, usize>,
    /// Empty only if the set is.
    top: Range<usize>,
}

impl RangeSet {
    /// Adds an index that the set does not hold.
    #[inline]
    pub fn insert(&mut self, index: usize) {
        if index == self.top.end {
            self.top.end += 1;
        } else {
            self.insert_elsewhere(index);
        }
    }

    fn insert_elsewhere(&mut self, index: usize) {
        if index > self.top.end || self.top.is_empty() {
            let old = std::mem::replace(&mut self.top, index..index + 1);
            self.lower
                .extend((!old.is_empty()).then_some((old.start, old.end)));
            return;
        }
        let below = self
            .lower
            .range(..index)
            .next_back()
            .filter(|&(_, &end)| end == index);
        let start = below.map_or(index, |(&start, _)| start);
        if index + 1 == self.top.start {
            self.lower.remove(&start);
            self.top.start = start;
        } else {
            let end = self.lower.remove(&(index + 1)).unwrap_or(index + 1);
            self.lower.insert(start, end);
        }
    }

    pub fn pop_first(&mut self) -> Option<usize> {
        let Some((start, end)) = self.lower.pop_first() else {
            return self.top.next();
        };
        self.lower
            .extend((start + 1 < end).then_some((start + 1, end)));
        Some(start)
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        let top = Some(self.top.clone()).filter(|top| !top.is_empty());
        self.lower
            .iter()
            .map(|(&start, &end)| start..end)
            .chain(top)
    }

    /// The indexes below `end` that the set lacks.
    pub fn missing(&self, end: usize) -> Vec<usize> {
        let (mut missing, mut next) = (Vec::new(), 0);
        for range in self.ranges().chain(std::iter::once(end..end)) {
            missing.extend(next..range.start.min(end));
            next = range.end;
        }
        missing
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn it_behaves_as_a_plain_set_and_merges_neighbours() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut indexes: Vec<_> = (0..30).collect();
            rng.shuffle(&mut indexes);
            let (mut set, mut plain) = (RangeSet::default(), BTreeSet::new());
            for index in indexes {
                set.insert(index);
                plain.insert(index);
                if rng.u8(..4) == 0 {
                    assert_eq!(set.pop_first(), plain.pop_first(), "seed {seed}");
                }
                let missing: Vec<_> = (0..30).filter(|it| !plain.contains(it)).collect();
                assert_eq!(set.missing(30), missing, "seed {seed}");
                let starts = plain
                    .iter()
                    .filter(|&&it| it == 0 || !plain.contains(&(it - 1)));
                assert_eq!(set.ranges().count(), starts.count(), "seed {seed}");
            }
        }
    }
}
