//! The parent's end of a worker's log ring.

use super::queue::Queue;
use crate::entry;
use multi_link::{Broken, Inbox, Link, Tag};
use std::sync::Arc;

/// An entry as it has come. Only the thread that hands it to the logger decodes it.
pub struct Item {
    pub(super) bytes: Vec<u8>,
    /// That of its worker, for an answer.
    pub(super) link: Link,
    /// Whether that is confined, so that its texts must be escaped.
    pub(super) is_confined: bool,
}

pub struct LogReader {
    link: Link,
    is_confined: bool,
    inbox: Inbox,
    /// The queue that the last entry has filled. Until that has room, the ring holds the worker back.
    full: Option<Arc<Queue>>,
    /// Whether the last look has found something that has not been read.
    has_unread: bool,
}

impl LogReader {
    pub fn new(link: &Link, is_confined: bool) -> Self {
        let mut inbox = link.log_inbox();
        inbox.longest_other = entry::longest(is_confined);
        Self {
            link: link.clone(),
            is_confined,
            inbox,
            full: None,
            has_unread: false,
        }
    }

    /// Whether there is something to read. [`read`](Self::read) takes no more than is there now.
    #[inline]
    pub fn look(&mut self) -> Result<bool, Broken> {
        self.has_unread = self.inbox.look()?;
        Ok(self.has_unread)
    }

    /// Whether a read has left something, which the worker will not tell of again.
    #[inline]
    pub fn has_unread(&self) -> bool {
        self.has_unread
    }

    /// Gives `add` each entry, with the number of the job that the worker had. That returns the queue
    /// if it is full, which stops the read unless it `takes_all`.
    #[inline]
    pub fn read(
        &mut self,
        takes_all: bool,
        mut add: impl FnMut(u64, Item) -> Option<Arc<Queue>>,
    ) -> Result<(), Broken> {
        while self.has_unread && (takes_all || !self.full.as_ref().is_some_and(|it| it.is_full())) {
            let Some((head, message)) = self.inbox.next(0)? else {
                self.has_unread = false;
                self.link.header().orders.changed.notify();
                break;
            };
            if head.tag != Tag::Log {
                return Err(Broken::Corrupt);
            }
            let item = Item {
                bytes: message.body.into_vec(),
                link: self.link.clone(),
                is_confined: self.is_confined,
            };
            self.full = add(head.job, item);
        }
        Ok(())
    }
}
