//! What a group and a map of forked workers share: telling the stopping rules of each reply as soon
//! as it comes, whether or not the caller is waiting.

use super::Processes;
use super::forker::{self, Forker};
use super::supervisor::{self, Supervised};
use crate::child::Terms;
use crate::clock::{self, MILLISECOND, Moment, NEVER};
use crate::link::{Listening, Message, Tag};
use crate::options::Options;
use crate::set::{Client, Reply, State, TICK, WorkerSet, drop_last};
use multi_core::backend::{Failure, Label, Report, Roll, Setback, Task, attempt};
use multi_runtime::{Lock, offload};
use std::collections::BTreeMap;
use std::mem;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

/// A caller that has been away for less than this is likely to come back for the replies.
const ERRAND: u64 = 2 * MILLISECOND;

pub(super) type Reports = Vec<(Label, Report<Message>)>;

pub(super) struct Owner {
    pub roll: Roll,
    options: Arc<Options>,
    /// How many workers share the queue of a map. `None` for a group.
    workers: Option<usize>,
    /// There is none until the first fork.
    client: OnceLock<Client>,
    ledger: Lock<Ledger>,
    /// When the caller last stepped. `NEVER` while it waits.
    seen_at: AtomicU64,
    is_enrolled: AtomicBool,
}

/// The caller's hold on its owner. Dropping it waits for the threads that look after the owner to
/// let go, so no callback runs and nothing stays mapped once a group or a map has ended.
pub(super) struct Held(Option<Arc<Owner>>);

impl Deref for Held {
    type Target = Arc<Owner>;

    #[inline]
    fn deref(&self) -> &Arc<Owner> {
        self.0.as_ref().expect("only dropping takes it")
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // A forked child has none of those threads.
        if let Some(owner) = self.0.take().filter(|it| !it.roll.is_inherited()) {
            let set = owner.client().map(|client| client.set.clone());
            drop_last(owner);
            set.into_iter().for_each(WorkerSet::release);
        }
    }
}

#[derive(Default)]
struct Ledger {
    /// Whether a thread is judging replies. One does at a time, so that their order holds.
    settling: bool,
    /// Empty, and kept for their room: after a fork, new memory is slow to touch.
    spare: (Vec<Reply>, Reports),
    /// A group's tasks whose processes are not yet gone.
    running: BTreeMap<usize, Running>,
    reports: Reports,
}

struct Running {
    label: Label,
    /// The parent's copy of the closure.
    task: Task<()>,
    report: Report<Message>,
}

impl Owner {
    pub fn hold(backend: &Processes, workers: Option<usize>) -> (Held, Forker) {
        let roll = Roll::new(&backend.config);
        let (judge, options) = (roll.judge(), Arc::clone(&backend.options));
        let mut forker = Forker::new(Terms {
            options: Arc::clone(&options),
            packs: options.packs(),
            task_timeout: judge.task_timeout(),
            heeds_successes: judge.heeds_successes(),
            heeds_errors: judge.heeds_errors(),
            has_set_up: backend.on_start.is_some(),
            ..Terms::default()
        });
        (forker.on_start, forker.assume_fork_safe) =
            (backend.on_start.clone(), backend.assume_fork_safe);
        let owner = Self {
            roll,
            options,
            workers,
            client: OnceLock::new(),
            ledger: Lock::default(),
            seen_at: AtomicU64::new(0),
            is_enrolled: AtomicBool::new(false),
        };
        (Held(Some(Arc::new(owner))), forker)
    }

    #[inline]
    pub fn client(&self) -> Option<&Client> {
        self.client.get()
    }

    /// Makes the set, unless that has been done.
    pub fn open(&self, forker: &Forker) -> Result<&Client, Failure> {
        supervisor::start()?;
        if self.client().is_none() {
            let mut client = forker.open(self.workers)?;
            client.follow(self.roll.judge().context());
            return Ok(self.client.get_or_init(|| client));
        }
        Ok(self.client().expect("it has been made"))
    }

    /// Has the set looked after while the caller is away. Call it after adding a worker.
    pub fn enrol(self: &Arc<Self>) {
        self.seen_at.store(clock::now(), Relaxed);
        if !self.is_enrolled.swap(true, SeqCst) {
            supervisor::enrol(Arc::downgrade(self) as _);
        }
    }

    /// Keeps a group's task until its process is gone.
    pub fn keep(&self, label: Label, task: Task<()>) {
        let running = Running {
            label,
            task,
            report: Err(Setback::Skipped),
        };
        self.ledger
            .lock()
            .running
            .insert(running.label.index, running);
    }

    /// Swaps the reports with the empty `reports`.
    pub fn take_reports(&self, reports: &mut Reports) {
        mem::swap(&mut self.ledger.lock().reports, reports);
    }

    pub fn has_reports(&self) -> bool {
        !self.ledger.lock().reports.is_empty()
    }

    /// Reports an item that never reached the set.
    pub fn report(&self, label: Label, report: Report<Message>) {
        self.ledger.lock().reports.push((label, report));
    }

    /// Has the caller take a step with `step`, and judge what has come.
    pub fn step<R>(&self, client: &Client, step: impl FnOnce(&mut State) -> R) -> R {
        let result = client.set.with(step);
        self.settle(client);
        self.seen_at.store(clock::now(), Relaxed);
        result
    }

    /// Steps until `ready` is true or `deadline` passes, and says which.
    pub fn attend(
        &self,
        client: &Client,
        listening: Listening,
        deadline: Moment,
        mut ready: impl FnMut() -> bool,
    ) -> bool {
        client.listen(listening);
        let is_ready = loop {
            client.hear();
            self.step(client, State::step);
            let is_ready = ready();
            if is_ready || clock::now() >= deadline {
                break is_ready;
            }
            self.seen_at.store(NEVER, Relaxed);
            let is_map = self.workers.is_some();
            forker::wait(
                client,
                !is_map,
                deadline,
                is_map && listening == Listening::Replies,
            );
        };
        client.listen(Listening::No);
        is_ready
    }

    /// Judges replies until there are none, unless another thread does. This runs users' code.
    fn settle(&self, client: &Client) {
        let begin = || {
            let ledger = &mut *self.ledger.lock();
            (!mem::replace(&mut ledger.settling, true)).then(|| mem::take(&mut ledger.spare))
        };
        while client.mailbox.has_mail()
            && let Some((mut replies, mut reports)) = begin()
        {
            client.mailbox.take(&mut replies);
            let judge = self.roll.judge();
            let is_heeded = judge.heeds_errors() || judge.heeds_successes();
            if is_heeded || self.workers.is_none() {
                replies.sort_by_key(|reply| reply.at);
            }
            let report = |reply: Reply| {
                let label = Label::unnamed(reply.index);
                let report = reply.judge(judge, &label, &self.options.carriers);
                (label, report.map(|()| reply.message))
            };
            match self.workers {
                Some(_) => reports.extend(replies.drain(..).map(report)),
                None => replies.drain(..).for_each(|it| self.settle_task(it)),
            }
            if is_heeded && self.workers.is_some() {
                // A cancellation by another thread may not have reached the set yet.
                judge
                    .context()
                    .cause()
                    .inspect(|_| client.cancel_for(judge.context()));
                client
                    .set
                    .with(|state| (!client.mailbox.has_mail()).then(|| state.acknowledge()));
            }
            let mut ledger = self.ledger.lock();
            match ledger.reports.is_empty() {
                true => mem::swap(&mut ledger.reports, &mut reports),
                false => ledger.reports.append(&mut reports),
            }
            (ledger.settling, ledger.spare) = (false, (replies, reports));
        }
    }

    fn settle_task(&self, reply: Reply) {
        let Some(mut running) = self.ledger.lock().running.remove(&reply.index) else {
            return;
        };
        if reply.tag == Tag::Exited {
            return self.end(running.label, running.report, running.task);
        }
        let judged = reply.judge(self.roll.judge(), &running.label, &self.options.carriers);
        running.report = judged.map(|()| reply.message);
        self.ledger
            .lock()
            .running
            .insert(running.label.index, running);
    }

    /// Drops the parent's copy of a group's task, and counts the task as ended.
    pub fn end(&self, label: Label, mut report: Report<Message>, task: Task<()>) {
        if let Err(panic) = attempt(|| drop(task))
            && !matches!(report, Err(Setback::Error(_)))
        {
            report = Err(self.roll.judge().failed(&label, panic));
        }
        let mut ledger = self.ledger.lock();
        // SAFETY: a label travels with its task, which has just been dropped.
        unsafe { self.roll.end(&label) };
        ledger.reports.push((label, report));
        drop(ledger);
        self.client().inspect(|client| client.bell().ring());
        self.roll.announce(true);
    }
}

impl Supervised for Owner {
    fn look_after(self: Arc<Self>) -> Option<Moment> {
        let client = self.client()?;
        // First, so that a worker which is added from now on enrols it again.
        self.is_enrolled.store(false, SeqCst);
        let now = clock::now();
        let (stirred, due, size, length) = client.set.with(|state| {
            (
                state.catch_up(),
                state.due,
                state.size(),
                state.tick_length(now),
            )
        });
        let (tick, has_mail) = (now + length.unwrap_or(TICK), client.mailbox.has_mail());
        let is_away = self.seen_at.load(Relaxed).saturating_add(ERRAND) < now;
        let due = match (is_away, stirred) {
            // The caller keeps the time itself, and should it leave, the next tick takes over.
            (false, _) => tick,
            // A long message flows only as fast as it is read.
            (true, true) => now,
            (true, false) => due.min(tick),
        };
        if has_mail && is_away && !self.ledger.lock().settling {
            // A user's callback or destructor may block, which must not hold up kills.
            let owner = Arc::downgrade(&self);
            offload(move |_| {
                if let Some(owner) = owner.upgrade()
                    && let Some(client) = owner.client()
                {
                    owner.settle(client);
                    client.bell().ring();
                }
            });
        }
        ((size > 0 || has_mail) && !self.is_enrolled.swap(true, SeqCst)).then_some(due)
    }
}
