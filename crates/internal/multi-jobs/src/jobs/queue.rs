//! Moving jobs into the workers' queue, and out of it again.

use super::share::EXPECTED_FOR;
use super::{CALLS, Job, Jobs, Ticket};
use multi_link::{Ending, Extras, Holder, Message};
use multi_os::clock::{self, Moment, NEVER};

impl Jobs {
    /// The number of the oldest job in the queue.
    pub fn front(&self) -> u64 {
        self.queue.front()
    }

    /// Charges the lanes for their workers' time. [`fill_queue`](Self::fill_queue) does so itself.
    #[inline]
    pub fn account(&mut self, now: Moment) {
        self.shares.account(now);
    }

    /// Moves waiting jobs into the queue, and shows it to the workers. It says when to do that again,
    /// if a worker is being kept for a job that may not come.
    pub fn fill_queue(&mut self, idle_workers: usize, now: Moment) -> Moment {
        self.shares.account(now);
        let mut maps = self.shares.lanes.iter().skip(1);
        if self.shares.is_contended(now) && maps.any(|it| it.queued > it.queue_limit(idle_workers))
        {
            self.take_back_items();
        }
        while let Some((lane, most)) = self.shares.next(idle_workers, now)
            && self.enqueue(lane, most)
        {}
        let has_waiting = self.has_waiting();
        self.queue.publish(self.has_more || has_waiting);
        match has_waiting && self.queued() < idle_workers {
            true => now + EXPECTED_FOR,
            false => NEVER,
        }
    }

    /// Queues up to `most` jobs of `lane`. False if the queue is full.
    fn enqueue(&mut self, lane: usize, most: usize) -> bool {
        let (waiting, share) = (&mut self.lanes[lane].waiting, &mut self.shares.lanes[lane]);
        let end = share.queued + most;
        while share.queued < end
            && let Some((client, job)) = waiting.front_mut()
        {
            if let Some(job) = job {
                if !self.queue.push(job.head, job.inline_argument()) {
                    return false;
                }
                let number = self.queue.front() + self.tickets.len() as u64;
                self.tickets.push_back(Some(job.ticket(*client, number)));
                share.waiting -= 1;
                share.queued += 1;
            }
            waiting.pop_front();
        }
        true
    }

    /// Takes the items of maps out of the queue, so that nobody waits behind them all.
    fn take_back_items(&mut self) {
        for at in (0..self.tickets.len()).rev() {
            let lane = self.tickets[at]
                .as_ref()
                .map_or(CALLS, |it| self.lane_of(it.client));
            if let Some(ticket) =
                self.tickets[at].take_if(|it| lane != CALLS && self.queue.revoke(it.number))
            {
                let (head, mut inline) = self.queue.read(ticket.number);
                let argument = ticket
                    .argument
                    .map_or_else(|| Message::new(&mut inline, Extras::default()), |it| *it);
                self.lanes[lane]
                    .waiting
                    .push_front((ticket.client, Some(Job::new(head, argument))));
                self.shares.lanes[lane].queued -= 1;
                self.shares.lanes[lane].waiting += 1;
            }
        }
    }

    /// Ends up to `most` jobs of `client` that no worker has, oldest first, and says how many.
    pub(super) fn withdraw(&mut self, client: u64, most: usize, ending: &Ending) -> usize {
        let (lane, most) = (self.lane_of(client), most.min(self.open_jobs_of(client)));
        let mut indexes = self.revoke_from_own_queues(client, most);
        let (waiting, share) = (&mut self.lanes[lane].waiting, &mut self.shares.lanes[lane]);
        let first = waiting.partition_point(|it| it.0 < client);
        let is_waiting_call = lane == CALLS && waiting.get(first).is_some_and(|it| it.0 == client);

        let tickets = self.tickets.iter_mut().filter(|_| !is_waiting_call);
        let revoked = tickets
            .filter_map(|it| it.take_if(|it| it.client == client && self.queue.revoke(it.number)));
        indexes.extend(revoked.take(most).map(|it| it.index));
        share.queued -= indexes.len();

        let own = waiting.range_mut(first..).take_while(|it| it.0 == client);
        for job in own.filter_map(|it| it.1.take()).take(most - indexes.len()) {
            indexes.push(job.head.index);
            share.waiting -= 1;
        }
        if waiting.len() > 2 * share.waiting {
            waiting.retain(|it| it.1.is_some());
        }
        for &index in &indexes {
            self.reply(client, index, clock::now(), ending.clone());
        }
        indexes.len()
    }

    /// The number of the oldest job in the queue and its holder, if someone has taken it.
    #[inline]
    pub fn next_claimed(&mut self) -> Option<(u64, Holder)> {
        while self.tickets.front()?.is_none() {
            self.tickets.pop_front();
            self.queue.pop();
        }
        let number = self.queue.front();
        Some((number, self.queue.holder(number))).filter(|it| it.1 != Holder::Nobody)
    }

    /// Takes out the job that [`next_claimed`](Self::next_claimed) has found, and those after it
    /// that are of its client and are known to have its `holder`.
    #[inline]
    pub fn pop_claimed(&mut self, holder: Holder, mut each: impl FnMut(Ticket)) {
        let client = self.tickets[0].as_ref().expect("it has been found").client;
        let mut count = 0;
        loop {
            self.tickets.pop_front().flatten().map(&mut each);
            self.queue.pop();
            count += 1;
            let next = self.tickets.front().and_then(Option::as_ref);
            let is_alike =
                |it: &Ticket| it.client == client && self.queue.holder(it.number) == holder;
            if !matches!(holder, Holder::Worker(_)) || !next.is_some_and(is_alike) {
                break;
            }
        }
        self.count_as_running(client, count);
    }

    #[inline]
    pub(super) fn count_as_running(&mut self, client: u64, count: usize) {
        let lane = self.lane_of(client);
        let share = &mut self.shares.lanes[lane];
        share.queued -= count;
        share.running += count;
        share.has_moved = true;
    }
}
