//! The queues of one set of workers that hold entries.

use super::caller::Caller;
use super::queue::Queue;
use super::reader::Item;
use super::thread;
use multi_os::clock::{MILLISECOND, Moment, NEVER};
use std::sync::Arc;
use std::task::Waker;

/// The time between two looks at the queues.
const PAUSE: u64 = 10 * MILLISECOND;

pub struct Backlog {
    /// For what a worker logs outside any call.
    own: Arc<Queue>,
    queues: Vec<Arc<Queue>>,
    due: Moment,
}

impl Backlog {
    /// What workers log outside any call goes to this thread's subscriber.
    #[expect(clippy::new_without_default, reason = "it depends on the thread")]
    pub fn new() -> Self {
        Self {
            own: Queue::new(Caller::without_span(), false),
            queues: Vec::new(),
            due: NEVER,
        }
    }

    /// Adds `item` to a client's `queue`, or else to the set's own. It says whether the client must
    /// be woken, and gives the queue if that is now full.
    pub fn push(
        &mut self,
        queue: Option<&Arc<Queue>>,
        item: Item,
        now: Moment,
    ) -> (bool, Option<Arc<Queue>>) {
        let queue = queue.unwrap_or(&self.own);
        let pushed = queue.push(item, now);
        if pushed.is_new_to_backlog {
            self.queues.push(Arc::clone(queue));
            self.due = self.due.min(now + PAUSE);
        }
        (pushed.is_first, pushed.is_full.then(|| Arc::clone(queue)))
    }

    /// Has the log's thread take what callers have left, and frees the futures that wait for it in
    /// vain. It says when to call it again.
    #[inline]
    pub fn check(&mut self, wakers: &mut Vec<Waker>, now: Moment) -> Moment {
        if self.due <= now {
            self.check_all(!thread::is_stuck(), wakers, now);
        }
        self.due
    }

    /// For a set that is over, and takes no more steps.
    pub fn give_up(&mut self, wakers: &mut Vec<Waker>) {
        self.check_all(false, wakers, NEVER - PAUSE);
    }

    fn check_all(&mut self, can_emit: bool, wakers: &mut Vec<Waker>, now: Moment) {
        (self.queues).retain(|queue| queue.check(can_emit, wakers, now));
        self.due = if self.queues.is_empty() {
            NEVER
        } else {
            now + PAUSE
        };
    }
}
