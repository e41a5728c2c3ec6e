//! What arrives from a streaming call is a prefix of what was sent, in order, each once.

use super::Fate;
use crate::item::{Item, Payload};
use multi_proc::{ErrorKind, TaskError};

impl Item {
    /// What its task streams before it runs its script. The last reply is then its value.
    pub fn early_replies(self) -> impl ExactSizeIterator<Item = Payload> {
        // Some fill the window, with many replies or with a few long ones.
        let count = match self.len {
            100.. => 3,
            _ if self.key.is_multiple_of(16) => 2500,
            _ => self.key as usize % 40,
        };
        (0..count).map(move |n| Payload::new(self.key ^ (n as u64 + 1), self.len))
    }
}

/// The fate of `item`, from all that its call has given. Without an `end`, its caller has not waited
/// for that.
pub fn fate_of_replies(
    item: Item,
    mut replies: Vec<Payload>,
    end: Option<Result<(), TaskError>>,
) -> Fate {
    let early = item.early_replies();
    let has_all_early = replies.len() >= early.len();
    let mut rest = replies.split_off(early.len().min(replies.len()));
    let is_same =
        |(got, sent): (&Payload, Payload)| (got.key, &got.bytes) == (sent.key, &sent.bytes);
    if !replies.iter().zip(early).all(is_same) || rest.len() > 1 {
        return Fate::Torn;
    }
    let value = rest.pop().map(|it| Fate::of(Ok(it)));
    let is_wrong = |fate: &Fate| !matches!(*fate, Fate::Value { key, .. } if key == item.key);
    match end {
        _ if value.as_ref().is_some_and(is_wrong) => Fate::Torn,
        None => Fate::Dropped,
        Some(Ok(())) => value.unwrap_or(Fate::Torn),
        // Only its script ends it in these ways, and that runs after the early replies.
        Some(Err(error)) if !has_all_early && is_scripted(error.kind()) => Fate::Torn,
        Some(Err(error)) => Fate::of(Err(error)),
    }
}

fn is_scripted(kind: ErrorKind) -> bool {
    use ErrorKind::{Crashed, Exited, Failed, Panicked};
    kind != super::KILLED && matches!(kind, Failed | Panicked | Crashed { .. } | Exited { .. })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::item::End;

    const ITEM: Item = Item {
        cell: 0,
        key: 3,
        len: 5,
        micros: 0,
        end: End::Value,
    };

    fn fate(change: fn(&mut Vec<Payload>), end: Option<Result<(), TaskError>>) -> Fate {
        let mut replies = Vec::from_iter(ITEM.early_replies().chain([Payload::new(3, 5)]));
        change(&mut replies);
        fate_of_replies(ITEM, replies, end)
    }

    #[test]
    fn a_lost_repeated_or_swapped_reply_is_caught() {
        assert_eq!(fate(|_| {}, Some(Ok(()))), Fate::Value { key: 3, len: 5 });
        assert_eq!(fate(|it| it.truncate(2), None), Fate::Dropped);
        let changes: [fn(&mut Vec<Payload>); 3] = [
            |it| drop(it.remove(1)),
            |it| it.push(Payload::new(3, 5)),
            |it| it.swap(0, 1),
        ];
        for change in changes {
            assert_eq!(
                [fate(change, None), fate(change, Some(Ok(())))],
                [Fate::Torn, Fate::Torn]
            );
        }
        assert_eq!(fate(|it| it.truncate(3), Some(Ok(()))), Fate::Torn);
    }

    #[test]
    fn what_was_sent_before_a_failure_must_arrive() {
        let panic = || {
            Some(multi_proc::catch(|| {
                std::panic::resume_unwind(Box::new(()))
            }))
        };
        assert!(matches!(
            fate(|it| it.truncate(3), panic()),
            Fate::Error(..)
        ));
        assert_eq!(fate(|it| it.truncate(2), panic()), Fate::Torn);
    }
}
