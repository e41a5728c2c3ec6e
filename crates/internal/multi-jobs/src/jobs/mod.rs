//! Whose jobs there are, and where each is: waiting, in the queue, with a worker, or behind
//! its output.
//!
//! Jobs wait in *lanes*. Each map or group has its own, and all calls share the first, so a call
//! needs no more than an entry that says where its reply goes.

mod delivery;
mod held;
mod job;
mod own_queue;
mod queue;
mod share;

pub use held::Printed;
pub use job::{Job, Ticket};
pub use own_queue::Taker;
pub use share::EXPECTED_FOR;

use crate::mailbox::Mailbox;
use held::Held;
use multi_link::{Ending, Extras, Message, Origin, QueueWriter, Reply, SetMemory};
use multi_log::{Backlog, Queue};
use multi_os::clock::{self, Moment};
use own_queue::OwnQueue;
use share::{Share, Shares};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

/// The lane of calls.
const CALLS: usize = 0;

/// The text of a cancellation's cause, or `None` for a deadline.
pub type CauseText = Option<Arc<str>>;

/// What the set keeps for a client.
struct Entry {
    mailbox: Arc<Mailbox>,
    /// Where its tasks' log entries go, if the program has a logger.
    log: Option<Arc<Queue>>,
    /// The number and the path of its directory.
    directory: (u32, Arc<Message>),
    /// How many of its jobs have no reply.
    open: usize,
    /// Whether no more of its jobs may start. This comes before those that run are `cancelled`.
    skips: bool,
    cancelled: Option<CauseText>,
    /// Whether it is forgotten once no job is open.
    is_closed: bool,
}

struct Lane {
    /// `None` in the lane of calls.
    client: Option<u64>,
    /// The jobs that are not yet in the queue, sorted by client. A cancelled one leaves a hole.
    waiting: VecDeque<(u64, Option<Job>)>,
    /// How many of them a confined worker is given at a time.
    batch: usize,
}

impl Lane {
    fn new(client: Option<u64>) -> Self {
        Self {
            client,
            waiting: VecDeque::new(),
            batch: 1,
        }
    }
}

pub struct Jobs {
    memory: Arc<SetMemory>,
    queue: QueueWriter,
    /// From the queue's front on. A job that was taken back leaves a hole.
    tickets: VecDeque<Option<Ticket>>,
    /// Confined workers have these instead, by slot.
    own_queues: BTreeMap<usize, OwnQueue>,
    /// They are numbered in the order they came.
    clients: BTreeMap<u64, Entry>,
    next_client: u64,
    /// That of the latest client.
    directory: (u32, Arc<Message>),
    lanes: Vec<Lane>,
    shares: Shares,
    /// The latest replies, which are all for one client, and how many jobs they end. They go to its
    /// mailbox together.
    replies: Vec<Reply>,
    replies_for: u64,
    replies_ending: usize,
    held: Vec<Held>,
    pub backlog: Backlog,
    /// Whether it matters which of two failures came first.
    pub orders_failures: bool,
    pub has_delivered: bool,
    /// Whether a job has failed since this was cleared, even if that is still held.
    pub has_new_failure: bool,
    /// The futures that have replies. The supervisor wakes them, with no lock held.
    pub wakers: Vec<Waker>,
    /// Whether a map has read items that it has not submitted.
    pub has_more: bool,
    pub succeeded: u64,
    pub failed: u64,
}

impl Jobs {
    pub fn new(memory: Arc<SetMemory>, orders_failures: bool) -> Self {
        let mut shares = Shares::default();
        shares.add_lane(true);
        Self {
            queue: QueueWriter::new(Arc::clone(&memory)),
            memory,
            tickets: VecDeque::new(),
            own_queues: BTreeMap::new(),
            clients: BTreeMap::new(),
            next_client: 0,
            directory: Default::default(),
            lanes: vec![Lane::new(None)],
            shares,
            replies: Vec::new(),
            replies_for: 0,
            replies_ending: 0,
            held: Vec::new(),
            backlog: Backlog::new(),
            orders_failures,
            has_delivered: false,
            has_new_failure: false,
            wakers: Vec::new(),
            has_more: false,
            succeeded: 0,
            failed: 0,
        }
    }

    /// Gives a new client its number. A call's is forgotten with its reply.
    pub fn add_client(
        &mut self,
        (mailbox, log): (Arc<Mailbox>, Option<Arc<Queue>>),
        directory: &[u8],
        is_call: bool,
    ) -> u64 {
        if *self.directory.1.body != *directory {
            let path = Message::new(&mut directory.to_vec(), Extras::default());
            self.directory = (self.directory.0.wrapping_add(1), Arc::new(path));
        }
        let client = self.next_client;
        self.next_client += 1;
        let entry = Entry {
            mailbox,
            log,
            directory: self.directory.clone(),
            open: 0,
            skips: false,
            cancelled: None,
            is_closed: is_call,
        };
        self.clients.insert(client, entry);
        if !is_call {
            self.lanes.push(Lane::new(Some(client)));
            self.shares.add_lane(false);
        }
        client
    }

    /// Has `client` forgotten once its jobs have ended.
    pub fn close_client(&mut self, client: u64) {
        if let Some(entry) = self.clients.get_mut(&client) {
            entry.is_closed = true;
            self.deliver();
            self.deliver_to(client);
        }
    }

    /// The clients that have open jobs, or may submit more.
    pub fn live_clients(&self) -> impl Iterator<Item = u64> {
        let clients = self.clients.iter();
        let live = clients.filter(|&(&client, it)| {
            self.open_jobs_of(client) > 0 || (it.cancelled.is_none() && !it.is_closed)
        });
        live.map(|(&client, _)| client)
    }

    /// How many jobs of `client` have no reply.
    pub fn open_jobs_of(&self, client: u64) -> usize {
        let ended = if client == self.replies_for {
            self.replies_ending
        } else {
            0
        };
        self.clients.get(&client).map_or(0, |it| it.open - ended)
    }

    pub fn cancellation(&self, client: u64) -> Option<&CauseText> {
        self.clients.get(&client)?.cancelled.as_ref()
    }

    pub fn directory_of(&self, client: u64) -> Arc<Message> {
        Arc::clone(&self.clients[&client].directory.1)
    }

    /// How many jobs have no reply.
    pub fn open(&self) -> usize {
        self.shares.lanes.iter().map(Share::open).sum()
    }

    pub fn queued(&self) -> usize {
        self.shares.lanes.iter().map(|it| it.queued).sum()
    }

    pub fn unclaimed(&self) -> usize {
        self.shares.lanes.iter().map(Share::unclaimed).sum()
    }

    pub fn unclaimed_calls(&self) -> usize {
        self.shares.lanes[CALLS].unclaimed()
    }

    #[inline]
    fn lane_of(&self, client: u64) -> usize {
        self.lanes
            .iter()
            .position(|it| it.client == Some(client))
            .unwrap_or(CALLS)
    }

    #[inline]
    pub fn submit(&mut self, client: u64, jobs: impl ExactSizeIterator<Item = Job>) {
        let lane = self.lane_of(client);
        let entry = self.clients.get_mut(&client).expect("it is open");
        if entry.skips {
            return jobs.for_each(|job| self.refuse(client, job.head.index, Ending::Skipped));
        }
        entry.open += jobs.len();
        self.shares.lanes[lane].waiting += jobs.len();
        let origin = Origin {
            client: client as u32,
            directory: entry.directory.0,
        };
        self.lanes[lane].waiting.extend(jobs.map(|mut job| {
            job.head.origin = origin;
            (client, Some(job))
        }));
    }

    /// Counts a job that a worker was forked with.
    pub fn add_running(&mut self, client: u64) {
        let lane = self.lane_of(client);
        self.clients.get_mut(&client).expect("it is open").open += 1;
        self.shares.lanes[lane].running += 1;
    }

    /// Adds a job that ends at once.
    pub fn refuse(&mut self, client: u64, index: usize, ending: Ending) {
        self.clients.get_mut(&client).expect("it is open").open += 1;
        self.reply(client, index, clock::now(), ending);
    }

    #[inline(always)]
    fn finish(&mut self, ticket: &Ticket, at: Moment, ending: Ending) {
        if let Ending::Reaped = ending {
            let index = ticket.index;
            return (self.replies_to(ticket.client)).push(Reply { index, at, ending });
        }
        let lane = self.lane_of(ticket.client);
        let share = &mut self.shares.lanes[lane];
        share.running -= 1;
        share.finished += 1;
        share.has_moved = true;
        self.reply(ticket.client, ticket.index, at, ending);
    }

    /// Ends the jobs of a worker that has gone, once what it has `printed` is out.
    pub fn finish_all<'a>(
        &mut self,
        printed: &Printed,
        tickets: impl IntoIterator<Item = &'a Ticket>,
        ending: &Ending,
    ) {
        // The time of a crash is not known. It counts as first, since it may have made others fail.
        let at = match ending {
            Ending::Died(death) if death.overdue().is_none() && !death.was_refused() => 0,
            _ => clock::now(),
        };
        for ticket in tickets {
            self.finish_after(printed, ticket, at, ending.clone());
        }
    }

    /// Skips the jobs of `client` that no worker has, and marks the others. False if that has been
    /// done before.
    pub fn cancel(&mut self, client: u64, cause: CauseText) -> bool {
        let Some(entry) = self
            .clients
            .get_mut(&client)
            .filter(|it| it.cancelled.is_none())
        else {
            return false;
        };
        entry.cancelled = Some(cause);
        self.skip_unclaimed(client);
        self.deliver();
        self.deliver_to(client);
        true
    }

    /// As `cancel`, for a reason of the pool's own, which the client is told.
    pub fn stop(&mut self, client: u64, why: &'static str) {
        if let Some(entry) = self
            .clients
            .get(&client)
            .filter(|it| it.cancelled.is_none())
        {
            entry.mailbox.set_stopped(why);
            self.cancel(client, Some(why.into()));
        }
    }

    /// Skips the jobs of `client` that no worker has, now and from now on.
    pub fn skip_unclaimed(&mut self, client: u64) {
        if let Some(entry) = self.clients.get_mut(&client) {
            entry.skips = true;
            self.withdraw(client, usize::MAX, &Ending::Skipped);
        }
    }

    /// Ends every job that no worker has.
    pub fn refuse_all(&mut self, ending: &Ending) {
        for client in Vec::from_iter(self.live_clients()) {
            self.withdraw(client, usize::MAX, ending);
        }
    }

    /// Ends the first job that no worker has, of the first client that has one.
    pub fn refuse_oldest(&mut self, ending: &Ending) {
        let clients = Vec::from_iter(self.live_clients());
        clients
            .into_iter()
            .any(|client| self.withdraw(client, 1, ending) > 0);
    }
}
