//! Maps and streams on forked workers, which find their items in their snapshot.
//!
//! A worker takes items from the queue until it meets one that was read after its fork, or none,
//! and then exits. So each batch costs a fork.

use crate::Processes;
use crate::items::{Items, WINDOW};
use crate::owner::{Owner, OwnerHandle, Reports};
use multi_core::backend::{Collect, Dispatch, Label, Map, Setback, attempt};
use multi_core::{Context, TaskError};
use multi_fork::Forker;
use multi_link::{Interest, JobHead, Message};
use multi_os::Watermark;
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use multi_supervisor::{Client, Job, Mode};
use multi_worker::{Assignment, RunningJob};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::{Cell, RefCell};
use std::time::Duration;

/// How many items wait in the set at a time. The others cost no memory there.
const OFFERED: usize = 2048;
/// What each of those adds to a fork, after which the parent has to copy the pages that it writes.
const COPY: Duration = Duration::from_nanos(500);

/// How many items are read between two looks at the descriptors.
const BETWEEN_LOOKS: usize = 16;

pub(crate) struct Forks<I, F> {
    /// They are dropped first, since the drop of `owner` or `f` may wait for what they hold.
    items: RefCell<Items<I>>,
    owner: OwnerHandle,
    forker: Forker,
    f: F,
    workers: usize,
    /// How many items the set has heard of, and how many outcomes have been handed over.
    offered: Cell<usize>,
    drained: Cell<usize>,
    /// Whether the last look for a free slot has left reports, which are no longer in the mailbox.
    has_reports: Cell<bool>,
    /// Whether the input has been read to its end, so that a worker is forked only once.
    is_whole: bool,
    deadline: Moment,
    /// How many items had been sent at the last look for a free slot, and when that was.
    forked: Cell<(usize, Moment)>,
    batch: Cell<usize>,
    /// Whether the map has been told that there is no room, and waits for some.
    is_full: Cell<bool>,
    cost: Cell<Duration>,
    stalls: Stopwatch,
    /// For items that may hold descriptors.
    watermark: Option<Watermark>,
}

/// Adds up the time for which it runs.
#[derive(Default)]
struct Stopwatch {
    since: Cell<Option<Moment>>,
    nanos: Cell<u64>,
}

impl Stopwatch {
    fn run(&self, runs: bool) {
        if let Some(since) = self.since.replace(runs.then(clock::now)) {
            self.nanos.update(|nanos| nanos + (clock::now() - since));
        }
    }
}

impl<I, T, F> Forks<I, F>
where
    I: Send,
    T: Serialize + DeserializeOwned,
    F: Fn(&Context, I) -> anyhow::Result<T> + Sync,
{
    pub fn new(backend: &Processes, f: F) -> Self {
        let workers = backend.config.map_limit();
        let (owner, forker) = Owner::create(backend, Some(workers));
        Self {
            deadline: clock::moment_of(owner.roll.judge().context().deadline()),
            owner,
            forker,
            f,
            workers,
            items: RefCell::new(Items::new()),
            offered: Cell::new(0),
            drained: Cell::new(0),
            has_reports: Cell::new(false),
            is_whole: false,
            forked: Cell::new((0, 0)),
            batch: Cell::new(1),
            is_full: Cell::new(false),
            cost: Cell::new(Duration::from_micros(25)),
            stalls: Stopwatch::default(),
            watermark: std::mem::needs_drop::<I>().then(Watermark::new).flatten(),
        }
    }

    pub fn map(&self, backend: &Processes) -> Map<'_> {
        Map::new(self.owner.roll.judge(), &backend.config)
    }

    pub fn ends(&self) -> (impl Dispatch<I>, impl Collect<T>) {
        (Sender(self), Receiver(self, Vec::new()))
    }

    /// Reads `items` to their end.
    pub fn read_whole(&mut self, items: impl Iterator<Item = I>) {
        // Unlike `extend`, this trusts no size hint.
        items.for_each(|item| self.items.get_mut().unsent.push_back(Some(item)));
        self.is_whole = true;
    }

    /// The input for the map, after `read_whole`.
    pub fn whole(&self) -> impl Iterator<Item = I> {
        let next = |_| {
            self.items
                .borrow_mut()
                .unsent
                .pop_front()
                .flatten()
                .expect("it has that many")
        };
        (0..self.items.borrow().unsent.len()).map(next)
    }

    fn mode(&self) -> Mode {
        match self.is_whole {
            true => Mode::WholeInput,
            false => Mode::Batches { last_submit: 0 },
        }
    }

    /// Tells the set of more items, and takes a step.
    fn offer(&self, client: &Client) {
        let (items, offered) = (self.items.borrow(), self.offered.get());
        // Outcomes take memory too, until they are handed over.
        let most = (self.drained.get() + 2 * OFFERED).saturating_add(self.workers);
        let room = OFFERED.saturating_sub(client.set().stats().unclaimed);
        let end = items.end().min(offered + room).min(most).max(offered);
        let head = JobHead {
            deadline: self.deadline,
            ..JobHead::default()
        };
        let jobs =
            (offered..end).map(|index| Job::new(JobHead { index, ..head }, Message::default()));
        client.submit(jobs, end < items.read());
        self.offered.set(end);
        drop(items);
        client.set().step();
        self.owner.after_step(client);
    }

    /// Forks workers for the items that wait, as far as there is room.
    fn fork_workers(&self) {
        let Some(client) = self.owner.client() else {
            return;
        };
        self.offer(client);
        let mut stats = client.set().stats();
        while stats.wants_worker {
            self.stalls.run(stats.busy + stats.idle == 0);
            let (snapshot, mut last) = (self.items.borrow().read(), None);
            let run = &mut |job: &mut RunningJob<'_>| {
                let index = job.head.index;
                assert!(last < Some(index), "jobs come in order");
                last = Some(index);
                // SAFETY: each index is new, and only a worker gets here. It leaves by `_exit`.
                let item = unsafe { self.items.borrow_mut().take_unmarked(index) };
                job.answer(|context| (self.f)(context, item.expect("its item has not ended")))
            };
            let assignment = Assignment::Before(snapshot);
            // SAFETY: the items are `Send`, and the function is `Sync`.
            client
                .set()
                .add_worker(&mut |slot| unsafe { self.forker.fork(client, slot, assignment, run) });
            self.owner.ensure_supervised();
            self.stalls.run(false);
            stats = client.set().stats();
        }
        if let Some(start) = stats.quickest_start.filter(|_| !self.is_whole) {
            let starts = start.saturating_mul(self.workers.try_into().unwrap_or(u32::MAX));
            let copies = COPY * self.batch.get().min(OFFERED) as u32;
            self.cost.set(starts.saturating_add(copies));
        }
        self.forked.set((self.items.borrow().end(), clock::now()));
        self.has_reports.set(self.owner.has_reports());
    }

    /// A slow input may block, so its next item is read only when a worker can start on it, and
    /// no item is held that has ended.
    #[inline]
    fn has_room(&self) -> bool {
        let unoffered = self.items.borrow().end() - self.offered.get();
        if self.is_whole {
            // Any more would only be moved to new memory.
            return unoffered < OFFERED;
        }
        // An item that the set has not heard of waits for a worker too.
        let is_free = |client: &Client| {
            let stats = client.set().stats();
            unoffered + stats.unclaimed == 0 && stats.workers < self.workers
        };
        (self.batch.get() > 1 && !self.lacks_descriptors())
            || (!self.owner.has_reports() && self.owner.client().is_none_or(is_free))
    }

    /// The slower a fork is, the further ahead items are read. If they are files, that must end.
    fn lacks_descriptors(&self) -> bool {
        let is_due = self.items.borrow().end().is_multiple_of(BETWEEN_LOOKS);
        is_due && self.watermark.is_some_and(Watermark::is_reached)
    }
}

impl<I, F> Drop for Forks<I, F> {
    fn drop(&mut self) {
        if let Some(client) = self.owner.client() {
            client.abandon(&|| self.owner.after_step(client));
        }
    }
}

struct Sender<'a, I, F>(&'a Forks<I, F>);

impl<I, T, F> Dispatch<I> for Sender<'_, I, F>
where
    I: Send,
    T: Serialize + DeserializeOwned,
    F: Fn(&Context, I) -> anyhow::Result<T> + Sync,
{
    #[inline]
    fn send(&mut self, index: usize, item: I, batch: usize) {
        let (forks, owner) = (self.0, &self.0.owner);
        forks.items.borrow_mut().send(item);
        if owner.client().is_none()
            && let Err(failure) = owner.open(&forks.forker, forks.mode())
        {
            let label = Label::unnamed(index);
            forks.offered.set(index + 1);
            return owner.add_report(
                label.clone(),
                Err(owner.roll.judge().failed(&label, failure)),
            );
        }
        forks.batch.set(batch);
        let (forked, at) = forks.forked.get();
        let is_slow = || {
            !forks.is_whole
                && clock::recently() > clock::after(at, forks.cost.get().saturating_mul(10))
        };
        if index + 1 - forked >= batch || is_slow() {
            forks.fork_workers();
        }
    }

    #[inline]
    fn has_room(&self) -> bool {
        self.0.is_full.set(!self.0.has_room());
        !self.0.is_full.get()
    }

    fn flush(&mut self) {
        self.0.fork_workers();
    }
}

struct Receiver<'a, I, F>(&'a Forks<I, F>, Reports);

impl<I, T, F> Collect<T> for Receiver<'_, I, F>
where
    I: Send,
    T: Serialize + DeserializeOwned,
    F: Fn(&Context, I) -> anyhow::Result<T> + Sync,
{
    const LARGEST_WINDOW: Option<usize> = Some(WINDOW);

    #[inline]
    fn has_results(&self) -> bool {
        self.0.has_reports.get() || self.0.owner.client().is_some_and(Client::has_replies)
    }

    fn drain(&mut self, mut each: impl FnMut(usize, Result<T, TaskError>)) {
        let Self(forks, reports) = self;
        let (owner, judge) = (&forks.owner, forks.owner.roll.judge());
        owner.client().inspect(|client| forks.offer(client));
        owner.take_reports(reports);
        forks.has_reports.set(false);
        forks.drained.update(|count| count + reports.len());
        for (label, mut report) in reports.drain(..) {
            let mut items = forks.items.borrow_mut();
            let copy = items.take(label.index);
            items.trim();
            drop(items);
            if let (Err(panic), Ok(_) | Err(Setback::Skipped)) = (attempt(|| drop(copy)), &report) {
                report = Err(judge.failed(&label, panic));
            }
            let value = report.and_then(|mut it| it.value(false, judge, &label));
            each(
                label.index,
                value.map_err(|setback| judge.explain(&label, setback)),
            );
        }
    }

    fn wait(&mut self, quick: bool) {
        let (forks, owner) = (self.0, &self.0.owner);
        let Some(client) = owner.client() else {
            return;
        };
        let was_full = forks.is_full.take();
        forks.fork_workers();
        let (interest, deadline) = match quick && client.set().stats().unclaimed > 0 {
            true => (Interest::Stalls, clock::now() + MILLISECOND),
            false => (Interest::Replies, NEVER),
        };
        // After one sleep the caller looks again, since a slot may have become free.
        let mut has_slept = false;
        owner.wait(client, interest, deadline, &mut || {
            let stats = client.set().stats();
            forks.stalls.run(stats.busy + stats.idle == 0);
            let is_needed = stats.wants_worker || (was_full && forks.has_room());
            std::mem::replace(&mut has_slept, true) || is_needed || owner.has_reports()
        });
        forks.stalls.run(false);
    }

    /// On a busy machine a fork and an exit take far longer than `cost` says.
    fn stalled(&self) -> Duration {
        Duration::from_nanos(self.0.stalls.nanos.get())
    }

    fn cost(&self) -> Duration {
        self.0.cost.get()
    }
}
