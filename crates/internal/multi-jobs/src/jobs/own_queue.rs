//! The queues of confined workers, which share none.
//!
//! Each has its own, and the parent chooses what goes into it. A call goes only to a worker that is
//! free. A map's quick items go a few milliseconds' worth at a time, and are taken back for a worker that
//! has none. So a worker sees the jobs of one client at a time.
//!
//! The worker can write all over its queue, so the parent keeps each job, and never reads one back.

use super::{CALLS, Job, Jobs, Ticket};
use multi_link::{Ending, Holder, JobHead, QueueWriter, SUPERVISOR, SetMemory};
use multi_os::clock::{MILLISECOND, Moment};
use std::collections::VecDeque;
use std::sync::Arc;

/// How much work a queue is filled with. A worker calls its parent each millisecond.
const BATCH_TIME: u64 = 3 * MILLISECOND;
const LONGEST_BATCH: u64 = 1024;

pub(super) struct OwnQueue {
    queue: QueueWriter,
    /// From the queue's front on. A job that was taken back leaves a hole.
    jobs: VecDeque<Option<Job>>,
    /// How many of those are no holes, and whose they are.
    len: usize,
    client: u64,
    /// When it was last filled, and how many jobs its worker had answered by then.
    filled: (Moment, usize),
}

/// What a confined worker can take.
#[derive(Clone, Copy)]
pub struct Taker {
    pub slot: usize,
    /// How many jobs it has answered in its life, and how many more it may be given.
    pub answered: usize,
    pub room: usize,
}

impl OwnQueue {
    /// Takes the oldest job out, if the worker has claimed it or if `anyway`.
    #[inline]
    fn pop(&mut self, anyway: bool) -> Option<Ticket> {
        loop {
            let number = self.queue.front();
            if self.jobs.front()?.is_some()
                && !anyway
                && self.queue.holder(number) == Holder::Nobody
            {
                return None;
            }
            self.queue.pop();
            if let Some(mut job) = self.jobs.pop_front()? {
                self.len -= 1;
                return Some(job.ticket(self.client, number));
            }
        }
    }

    /// Takes back up to `most` of the newest jobs, newest first.
    fn revoke(&mut self, most: usize) -> Vec<Job> {
        let (front, mut revoked) = (self.queue.front(), Vec::new());
        for (at, job) in self.jobs.iter_mut().enumerate().rev() {
            if job.is_some() && (revoked.len() == most || !self.queue.revoke(front + at as u64)) {
                break;
            }
            revoked.extend(job.take());
        }
        self.len -= revoked.len();
        revoked
    }
}

impl Jobs {
    /// Gives the worker in `slot` a queue, in the `memory` that it has to itself.
    pub fn open_queue(&mut self, slot: usize, memory: Arc<SetMemory>) {
        let queue = OwnQueue {
            queue: QueueWriter::new(memory),
            jobs: VecDeque::new(),
            len: 0,
            client: 0,
            filled: (0, 0),
        };
        self.own_queues.insert(slot, queue);
    }

    /// Whose jobs wait in the queue of `slot`, and how many. `None` if there are none.
    #[inline]
    pub fn queued_for(&self, slot: usize) -> Option<(u64, usize)> {
        let queue = self.own_queues.get(&slot).filter(|it| it.len > 0)?;
        Some((queue.client, queue.len))
    }

    /// Adds the jobs that the worker in `slot` has claimed to its `tickets`, and says whether there were any.
    #[inline]
    pub fn take_claimed(&mut self, slot: usize, tickets: &mut VecDeque<Ticket>) -> bool {
        self.take_from(slot, false, tickets)
    }

    #[inline]
    fn take_from(&mut self, slot: usize, anyway: bool, tickets: &mut VecDeque<Ticket>) -> bool {
        let Some(queue) = self.own_queues.get_mut(&slot) else {
            return false;
        };
        let (client, before) = (queue.client, tickets.len());
        tickets.extend(std::iter::from_fn(|| queue.pop(anyway)));
        let count = tickets.len() - before;
        if count > 0 {
            self.count_as_running(client, count);
        }
        count > 0
    }

    /// Ends the queue of a worker that is ending. What cannot be taken back is added to its `tickets`.
    ///
    /// A job that takes its worker over can undo its claim, and would then end one worker after the
    /// other. So a job does not come back a second time from a worker that `has_run_no_other`.
    pub fn close_queue(
        &mut self,
        slot: usize,
        has_run_no_other: bool,
        tickets: &mut VecDeque<Ticket>,
    ) {
        self.take_claimed(slot, tickets);
        let Some(queue) = self.own_queues.get_mut(&slot) else {
            return;
        };
        let next = (queue.jobs.front_mut().and_then(Option::as_mut)).filter(|_| tickets.is_empty());
        let has_come_back = next.is_some_and(|it| std::mem::replace(&mut it.has_come_back, true));
        let most = queue.len - usize::from(has_come_back && has_run_no_other);
        self.take_back(slot, most);
        self.take_from(slot, true, tickets);
        self.own_queues.remove(&slot);
    }

    /// Returns up to `most` of the newest jobs in the queue of `slot` to their lane, and says how many.
    pub fn take_back(&mut self, slot: usize, most: usize) -> usize {
        let Some(queue) = self.own_queues.get_mut(&slot) else {
            return 0;
        };
        let (client, revoked) = (queue.client, queue.revoke(most));
        let (lane, count) = (self.lane_of(client), revoked.len());
        self.shares.lanes[lane].queued -= count;
        for job in revoked {
            if self.clients[&client].skips {
                self.reply(
                    client,
                    job.head.index,
                    multi_os::clock::now(),
                    Ending::Skipped,
                );
                continue;
            }
            let waiting = &mut self.lanes[lane].waiting;
            waiting.insert(
                waiting.partition_point(|it| it.0 < client),
                (client, Some(job)),
            );
            self.shares.lanes[lane].waiting += 1;
        }
        count
    }

    /// Takes back up to `most` jobs of `client` from all the queues, and gives their indexes.
    pub(super) fn revoke_from_own_queues(&mut self, client: u64, most: usize) -> Vec<usize> {
        let mut indexes = Vec::new();
        for queue in self
            .own_queues
            .values_mut()
            .filter(|it| it.client == client)
        {
            let revoked = queue.revoke(most - indexes.len());
            indexes.extend(revoked.iter().rev().map(|it| it.head.index));
        }
        indexes
    }

    /// Whether jobs wait in some lane.
    #[inline]
    pub fn has_waiting(&self) -> bool {
        self.shares.lanes.iter().any(|it| it.waiting > 0)
    }

    fn has_rival(&self, lane: usize) -> bool {
        (self.shares.lanes.iter().enumerate()).any(|(at, it)| at != lane && it.waiting > 0)
    }

    /// Whether the items in the queue of `slot` have turned out slow, and keep another lane waiting.
    pub fn is_in_the_way(&self, slot: usize, now: Moment) -> bool {
        let queue = self.own_queues.get(&slot);
        queue.is_some_and(|it| {
            now > it.filled.0 + 2 * BATCH_TIME && self.has_rival(self.lane_of(it.client))
        })
    }

    /// Gives jobs to `taker`, which is one of so many `free` workers, and says whose they are.
    #[inline]
    pub fn offer(&mut self, taker: Taker, free: usize, now: Moment) -> Option<u64> {
        let lane = self.shares.next_lane(free, now)?;
        self.measure(taker, now);
        let share = self.shares.lanes[lane].waiting.div_ceil(free);
        self.fill(taker, lane, share.min(self.lanes[lane].batch), now)
    }

    /// Adds to the queue of a `taker` that is running an item of `client`, if that has run low.
    pub fn top_up(&mut self, taker: Taker, client: u64, now: Moment) -> bool {
        let lane = self.lane_of(client);
        if lane == CALLS || self.shares.lanes[lane].waiting == 0 || self.has_rival(lane) {
            return false;
        }
        self.measure(taker, now);
        let len = self.queued_for(taker.slot).map_or(0, |it| it.1);
        let ahead = self.lanes[lane].batch - 1;
        3 * len < 2 * ahead && self.fill(taker, lane, ahead - len, now).is_some()
    }

    /// Sets the size of a lane's batches by how quickly the last of them has gone.
    #[inline]
    fn measure(&mut self, taker: Taker, now: Moment) {
        let Some(queue) = self.own_queues.get(&taker.slot) else {
            return;
        };
        let (lane, (then, before)) = (self.lane_of(queue.client), queue.filled);
        if lane != CALLS && taker.answered > before {
            let count =
                (taker.answered - before) as u64 * BATCH_TIME / now.saturating_sub(then).max(1);
            self.lanes[lane].batch = count.clamp(1, LONGEST_BATCH) as usize;
        }
    }

    #[inline]
    fn fill(&mut self, taker: Taker, lane: usize, count: usize, now: Moment) -> Option<u64> {
        let queue = self.own_queues.get_mut(&taker.slot)?;
        let (waiting, before) = (&mut self.lanes[lane].waiting, queue.len);
        while queue.len - before < count.min(taker.room)
            && let Some((client, place)) = waiting.front_mut()
        {
            if let Some(job) = place {
                // It can wake nobody but the supervisor.
                let head = JobHead {
                    wake_word: SUPERVISOR as u16,
                    ..job.head
                };
                if !queue.queue.push(head, job.inline_argument()) {
                    break;
                }
                (queue.client, queue.len) = (*client, queue.len + 1);
                queue.jobs.push_back(place.take());
            }
            waiting.pop_front();
        }
        let (share, added) = (&mut self.shares.lanes[lane], queue.len - before);
        (share.waiting, share.queued) = (share.waiting - added, share.queued + added);
        queue.queue.publish(false);
        queue.filled = (now, taker.answered);
        (added > 0).then_some(queue.client)
    }
}
