//! Whose jobs there are, and in which order they go into the workers' queue.

use super::mailbox::{Mailbox, Wake};
use super::reply::Reply;
use crate::clock::Moment;
use crate::link::{Board, Extras, Holder, JobHead, Message, Origin, QueueWriter, Tag};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

#[derive(Debug)]
pub(crate) struct Job {
    pub(super) head: JobHead,
    pub(super) argument: Message,
}

impl Job {
    /// A pool's job. A forked worker needs no argument.
    #[inline]
    pub fn with_argument(head: JobHead, argument: Message) -> Self {
        let extras = argument.extras();
        let has_descriptors = !extras.attachments.is_empty();
        let fetch =
            has_descriptors || !extras.bulk.is_empty() || argument.body.len() > JobHead::INLINE;
        let head = JobHead {
            has_descriptors,
            fetch,
            ..head
        };
        Self { head, argument }
    }

    #[inline]
    pub(super) fn ticket(&mut self, source: u64, kind: Kind, number: u64) -> Ticket {
        Ticket {
            source,
            kind,
            number,
            index: self.head.index,
            deadline: self.head.deadline,
            argument: self
                .head
                .fetch
                .then(|| Box::new(std::mem::take(&mut self.argument))),
        }
    }
}

impl From<JobHead> for Job {
    #[inline]
    fn from(head: JobHead) -> Self {
        let argument = Message::default();
        Self { head, argument }
    }
}

/// What a source of jobs is. As a whole word, it lets a ticket move without a stall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(usize)]
pub(crate) enum Kind {
    /// A map, a stream or a group.
    Many,
    Call,
}

/// A job that has a number, in the queue or with a worker.
#[derive(Debug)]
pub(super) struct Ticket {
    pub source: u64,
    pub kind: Kind,
    pub number: u64,
    pub index: usize,
    pub deadline: Moment,
    /// One that is to be fetched. Any other is in the queue.
    pub argument: Option<Box<Message>>,
}

/// The text of a cancellation's cause, or `None` for a deadline.
pub(super) type CauseText = Option<Arc<str>>;

struct Source {
    kind: Kind,
    mailbox: Arc<Mailbox>,
    origin: Origin,
    /// The path of its directory.
    directory: Arc<Message>,
    /// Its jobs that are not yet in the queue.
    waiting: VecDeque<Job>,
    /// How many are in the queue, and how many have no reply.
    queued: usize,
    open: usize,
    /// What goes to the mailbox at the end of this step.
    replies: Vec<Reply>,
    /// Whether no more of its jobs may start. This comes before those that run are `cancelled`.
    skips: bool,
    cancelled: Option<CauseText>,
    has_turn: bool,
    /// Whether it is forgotten once no job is open.
    closed: bool,
}

/// Counts of jobs, by [`Kind`].
#[derive(Clone, Copy, Default)]
pub(super) struct Count([usize; 2]);

impl Count {
    pub fn of(self, kind: Kind) -> usize {
        self.0[kind as usize]
    }

    pub fn all(self) -> usize {
        self.0[0] + self.0[1]
    }
}

pub(super) struct Jobs {
    queue: QueueWriter,
    /// From the queue's front on. A job that was taken back leaves a hole.
    tickets: VecDeque<Option<Ticket>>,
    /// They are numbered in the order they came.
    sources: BTreeMap<u64, Source>,
    next_source: u64,
    /// The number and the path of the latest source's directory.
    directory: (u32, Arc<Message>),
    /// The sources that have waiting jobs. Each gives one, and goes to the back.
    turns: VecDeque<u64>,
    /// The sources whose mailboxes are to hear something.
    touched: Vec<u64>,
    maps: usize,
    pub queued: Count,
    /// Waiting or queued.
    pub unclaimed: Count,
    pub open: usize,
    /// Whether a map has read items that it has not pushed.
    pub held_back: bool,
    pub succeeded: u64,
    pub failed: u64,
}

impl Jobs {
    pub fn new(board: Arc<Board>) -> Self {
        Self {
            queue: QueueWriter::new(board),
            tickets: VecDeque::new(),
            sources: BTreeMap::new(),
            next_source: 0,
            directory: Default::default(),
            turns: VecDeque::new(),
            touched: Vec::new(),
            maps: 0,
            queued: Count::default(),
            unclaimed: Count::default(),
            open: 0,
            held_back: false,
            succeeded: 0,
            failed: 0,
        }
    }

    pub fn open(&mut self, kind: Kind, mailbox: Arc<Mailbox>, directory: &[u8]) -> u64 {
        if *self.directory.1.body != *directory {
            let path = Message::new(&mut directory.to_vec(), Extras::default());
            self.directory = (self.directory.0.wrapping_add(1), Arc::new(path));
        }
        let source = Source {
            kind,
            mailbox,
            origin: Origin {
                source: self.next_source as u32,
                directory: self.directory.0,
            },
            directory: Arc::clone(&self.directory.1),
            waiting: VecDeque::with_capacity(1),
            queued: 0,
            open: 0,
            replies: Vec::new(),
            skips: false,
            cancelled: None,
            has_turn: false,
            closed: kind == Kind::Call,
        };
        let id = self.next_source;
        self.next_source += 1;
        self.maps += usize::from(kind == Kind::Many);
        self.sources.insert(id, source);
        id
    }

    pub fn close(&mut self, id: u64) {
        if let Some(source) = self.sources.get_mut(&id) {
            source.closed = true;
            self.touched.push(id);
        }
    }

    /// How many jobs of the source have no reply.
    pub fn open_in(&self, id: u64) -> usize {
        self.sources.get(&id).map_or(0, |source| source.open)
    }

    /// The sources that have open jobs, or may get more.
    pub fn live(&self) -> impl Iterator<Item = u64> {
        let is_live = |source: &Source| source.open > 0 || source.cancelled.is_none();
        self.sources
            .iter()
            .filter_map(move |(&id, source)| is_live(source).then_some(id))
    }

    pub fn cancellation(&self, id: u64) -> Option<&CauseText> {
        self.sources.get(&id)?.cancelled.as_ref()
    }

    pub fn directory_of(&self, id: u64) -> Arc<Message> {
        Arc::clone(&self.sources.get(&id).expect("it has an open job").directory)
    }

    pub fn front(&self) -> u64 {
        self.queue.front()
    }

    /// Counts a job that does not go through the queue.
    #[inline]
    pub fn admit(&mut self, id: u64) {
        self.sources.get_mut(&id).expect("its client is alive").open += 1;
        self.open += 1;
    }

    #[inline]
    pub fn push(&mut self, id: u64, jobs: impl ExactSizeIterator<Item = Job>) {
        let (source, count) = (
            self.sources.get_mut(&id).expect("its client is alive"),
            jobs.len(),
        );
        (source.open, self.open) = (source.open + count, self.open + count);
        if source.skips {
            return jobs
                .for_each(|job| self.answer(id, Reply::bare(Tag::Skipped).of(job.head.index)));
        }
        source.waiting.extend(jobs);
        self.unclaimed.0[source.kind as usize] += count;
        if !std::mem::replace(&mut source.has_turn, true) {
            self.turns.push_back(id);
        }
    }

    /// Ends a job that nobody holds any more.
    #[inline]
    pub fn answer(&mut self, id: u64, reply: Reply) {
        let tag = reply.tag;
        *(if tag == Tag::Value {
            &mut self.succeeded
        } else {
            &mut self.failed
        }) += 1;
        self.open -= 1;
        self.tell(id, reply).expect("it has an open job").open -= 1;
    }

    /// Sends a notice that ends no job.
    pub fn notify(&mut self, id: u64, notice: Reply) {
        self.tell(id, notice);
    }

    #[inline]
    fn tell(&mut self, id: u64, reply: Reply) -> Option<&mut Source> {
        let source = self.sources.get_mut(&id)?;
        if source.replies.is_empty() {
            self.touched.push(id);
        }
        source.replies.push(reply);
        Some(source)
    }

    /// Skips the jobs that no worker has, and marks the others. `stopped` is the pool's own reason.
    pub fn cancel(&mut self, id: u64, cause: CauseText, stopped: Option<&'static str>) {
        if let Some(source) = self
            .sources
            .get_mut(&id)
            .filter(|it| it.cancelled.is_none())
        {
            source.cancelled = Some(cause);
            stopped.inspect(|why| source.mailbox.set_stopped(why));
            self.touched.push(id);
            self.skip_unclaimed(id);
        }
    }

    /// Skips the jobs of the source that no worker has, now and from now on.
    pub fn skip_unclaimed(&mut self, id: u64) {
        if let Some(source) = self.sources.get_mut(&id) {
            source.skips = true;
            self.withdraw(id, &Reply::bare(Tag::Skipped));
        }
    }

    /// Gives `reply` to each job of the source that no worker has, and says whether there was one.
    fn withdraw(&mut self, id: u64, reply: &Reply) -> bool {
        let Some(source) = self.sources.get_mut(&id) else {
            return false;
        };
        let mut indexes = Vec::new();
        for place in &mut self.tickets {
            if source.queued == 0 {
                break;
            }
            if let Some(ticket) =
                place.take_if(|it| it.source == id && self.queue.revoke(it.number))
            {
                source.queued -= 1;
                self.queued.0[source.kind as usize] -= 1;
                indexes.push(ticket.index);
            }
        }
        indexes.extend(source.waiting.drain(..).map(|job| job.head.index));
        self.unclaimed.0[source.kind as usize] -= indexes.len();
        indexes
            .iter()
            .for_each(|&index| self.answer(id, reply.clone().of(index)));
        !indexes.is_empty()
    }

    /// Gives `reply` to every job that no worker has.
    pub fn refuse_all(&mut self, reply: &Reply) {
        for id in Vec::from_iter(self.live()) {
            self.withdraw(id, reply);
        }
    }

    /// Gives `reply` to the call that has waited longest.
    pub fn refuse_a_call(&mut self, reply: &Reply) {
        let waits =
            |source: &Source| source.kind == Kind::Call && source.queued + source.waiting.len() > 0;
        if let Some((&id, _)) = self.sources.iter().find(|(_, source)| waits(source)) {
            self.withdraw(id, reply);
        }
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
    /// that are of its source and are known to have its `holder`.
    #[inline]
    pub fn pop_claimed(&mut self, holder: Holder, mut each: impl FnMut(Ticket)) {
        let first = self.tickets.front().and_then(Option::as_ref);
        let &Ticket { source, kind, .. } = first.expect("it has been found");
        let mut count = 0;
        loop {
            self.tickets.pop_front().flatten().map(&mut each);
            self.queue.pop();
            count += 1;
            let next = self.tickets.front().and_then(Option::as_ref);
            let is_alike =
                |it: &Ticket| it.source == source && self.queue.holder(it.number) == holder;
            if !matches!(holder, Holder::Worker(_)) || !next.is_some_and(is_alike) {
                break;
            }
        }
        let source = self.sources.get_mut(&source);
        source.expect("it has an open job").queued -= count;
        self.queued.0[kind as usize] -= count;
        self.unclaimed.0[kind as usize] -= count;
    }

    /// Whether a map shares the workers with another source. The queue must then stay short.
    pub fn is_contended(&self) -> bool {
        self.maps > 0 && self.sources.len() > 1
    }

    /// Moves waiting jobs into the queue until it holds `most`, and shows it to the workers.
    pub fn fill(&mut self, most: usize) {
        if self.queued.all() > most && self.queued.of(Kind::Many) > 0 {
            self.take_back_items();
        }
        while self.queued.all() < most && self.take_turn(most - self.queued.all()) {}
        if self.turns.len() > 2 * self.sources.len() + 64 {
            self.turns.retain(|id| self.sources.contains_key(id));
        }
        self.queue
            .publish(self.held_back || self.unclaimed.all() > self.queued.all());
    }

    /// Queues a job of the next source, or up to `most` if no other waits. False if there is no job,
    /// or no room for it.
    fn take_turn(&mut self, most: usize) -> bool {
        let Some(&id) = self.turns.front() else {
            return false;
        };
        let Some(source) = self.sources.get_mut(&id) else {
            return self.turns.pop_front().is_some();
        };
        let most = if self.turns.len() == 1 { most } else { 1 };
        let (kind, first) = (source.kind, self.queue.front() + self.tickets.len() as u64);
        let mut count = 0;
        for job in source.waiting.iter_mut().take(most) {
            let inline = if job.head.fetch {
                &[][..]
            } else {
                &job.argument.body
            };
            let origin = source.origin;
            if !self.queue.push(JobHead { origin, ..job.head }, inline) {
                break;
            }
            let ticket = job.ticket(id, kind, first + count as u64);
            self.tickets.push_back(Some(ticket));
            count += 1;
        }
        if count == 0 && !source.waiting.is_empty() {
            return false;
        }
        source.waiting.drain(..count);
        source.queued += count;
        self.queued.0[kind as usize] += count;
        source.has_turn = !source.waiting.is_empty();
        self.turns.pop_front();
        self.turns.extend(source.has_turn.then_some(id));
        true
    }

    /// Takes the items of maps out of the queue, so that nobody waits behind them all.
    fn take_back_items(&mut self) {
        for place in self.tickets.iter_mut().rev() {
            if let Some(ticket) =
                place.take_if(|it| it.kind == Kind::Many && self.queue.revoke(it.number))
            {
                let source = self
                    .sources
                    .get_mut(&ticket.source)
                    .expect("it has an open job");
                let (head, mut inline) = self.queue.read(ticket.number);
                let inline = || Message::new(&mut inline, Extras::default());
                let argument = ticket.argument.map_or_else(inline, |it| *it);
                source.waiting.push_front(Job { head, argument });
                source.queued -= 1;
                self.queued.0[Kind::Many as usize] -= 1;
                if !std::mem::replace(&mut source.has_turn, true) {
                    self.turns.push_back(ticket.source);
                }
            }
        }
    }

    /// Delivers the replies, and says whether any source has heard something.
    pub fn post(&mut self, mut wake: impl FnMut(Wake)) -> bool {
        let any = !self.touched.is_empty();
        for id in self.touched.drain(..) {
            let Some(source) = self.sources.get_mut(&id) else {
                continue;
            };
            wake(source.mailbox.deliver(&mut source.replies));
            if source.closed && source.open == 0 {
                self.maps -= usize::from(source.kind == Kind::Many);
                self.sources.remove(&id);
            }
        }
        any
    }
}
