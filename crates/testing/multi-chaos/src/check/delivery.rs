//! Which outcomes a caller is owed, and in what order.

use super::{Account, Fate, Verdict};
use multi_proc::ErrorKind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivery {
    /// One for each item, in any order.
    Every,
    /// The stream's body returns after `most` outcomes.
    Stream { ordered: bool, most: Option<usize> },
}

impl Account {
    /// The outcomes, and a fate for each item that a stream rightly left without one.
    pub(super) fn fates(&self, verdict: &mut Verdict) -> Vec<(usize, Fate)> {
        let mut fates = self.outcomes.clone();
        let Delivery::Stream { ordered, most } = self.delivery else {
            return fates;
        };
        let (taken, count) = (fates.len(), self.items.len());
        let mut seen = vec![false; count + 1];
        fates.iter().for_each(|it| seen[it.0.min(count)] = true);
        let in_order = fates.iter().map(|it| it.0).eq(0..taken);
        verdict.require(in_order || !ordered, || "a stream is out of order".into());

        if most == Some(taken) {
            let unseen = (0..count).filter(|&index| !seen[index]);
            fates.extend(unseen.map(|index| (index, Fate::Dropped)));
        } else if matches!(fates.last(), Some((index, it)) if index + 1 == taken && self.can_cut(it))
        {
            // It may be cut short before it learns that the input has ended.
            fates.truncate(count);
            fates.extend((taken..count).map(|index| (index, Fate::Unread)));
        }
        fates
    }

    fn can_cut(&self, fate: &Fate) -> bool {
        match fate {
            Fate::Error(ErrorKind::Cancelled | ErrorKind::TimedOut, _) => self.may_cancel,
            // The thread that reads the input was refused.
            Fate::Error(ErrorKind::NotStarted, _) => {
                self.may_be_refused && self.outcomes.len() == 1
            }
            _ => false,
        }
    }
}
