//! What a group and a map of forked workers share: telling the stopping rules of each reply as soon
//! as it comes, whether or not the caller is waiting.

use crate::Processes;
use multi_core::backend::{Failure, Label, Report, Roll, Setback, Task, attempt};
use multi_fork::Forker;
use multi_link::{Ending, Interest, Message, Options, Reply};
use multi_os::clock::{self, MILLISECOND, Moment, NEVER};
use multi_runtime::{Lock, drop_last, offload, with_upgraded};
use multi_supervisor::supervisor::{Sleep, Supervised, Supervisor};
use multi_supervisor::{Client, Mode, WorkerSet};
use std::collections::BTreeMap;
use std::mem;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

/// A caller that has been away for less than this is likely to come back for the replies.
const CALLER_ABSENT_AFTER: u64 = 2 * MILLISECOND;

pub(crate) type Reports = Vec<(Label, Report<Message>)>;

pub(crate) struct Owner {
    pub roll: Roll,
    is_map: bool,
    /// There is none until the first fork.
    client: OnceLock<Client>,
    results: Lock<Results>,
    /// When the caller last took a step. `NEVER` while it waits.
    caller_seen_at: AtomicU64,
    is_supervised: AtomicBool,
}

/// The caller's handle on its owner. Dropping it waits for the threads that supervise the owner to
/// let go, so no callback runs and nothing stays mapped once a group or a map has ended.
pub(crate) struct OwnerHandle(Option<Arc<Owner>>);

impl Deref for OwnerHandle {
    type Target = Arc<Owner>;

    #[inline]
    fn deref(&self) -> &Arc<Owner> {
        self.0.as_ref().expect("only dropping takes it")
    }
}

impl Drop for OwnerHandle {
    fn drop(&mut self) {
        // A forked child has none of those threads.
        if let Some(owner) = self.0.take().filter(|it| !it.roll.is_inherited()) {
            let set = owner.client().map(|client| client.set().clone());
            drop_last(owner);
            set.into_iter().for_each(WorkerSet::release);
        }
    }
}

#[derive(Default)]
struct Results {
    /// Whether a thread is reporting replies to the rules. One does at a time, so that their order holds.
    is_reporting: bool,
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
    /// The owner of a map with so many `workers`, or else of a group.
    pub fn create(backend: &Processes, workers: Option<usize>) -> (OwnerHandle, Forker) {
        let roll = Roll::new(&backend.config);
        let options = Options {
            workers: workers.unwrap_or(0),
            task_timeout: roll.judge().task_timeout(),
            success_can_stop: roll.judge().heeds_successes(),
            error_can_stop: roll.judge().heeds_errors(),
            has_set_up: backend.fork_options.on_start.is_some(),
            ..backend.options.clone()
        };
        let owner = Self {
            roll,
            is_map: workers.is_some(),
            client: OnceLock::new(),
            results: Lock::default(),
            caller_seen_at: AtomicU64::new(0),
            is_supervised: AtomicBool::new(false),
        };
        (
            OwnerHandle(Some(Arc::new(owner))),
            Forker::new(Arc::new(options), backend.fork_options.clone()),
        )
    }

    #[inline]
    pub fn client(&self) -> Option<&Client> {
        self.client.get()
    }

    /// Makes the set, unless that has been done.
    pub fn open(&self, forker: &Forker, mode: Mode) -> Result<&Client, Failure> {
        if let Some(client) = self.client() {
            return Ok(client);
        }
        Supervisor::of_forks()?;
        let mut client = forker.open(mode)?;
        client.cancel_with(self.roll.judge().context());
        Ok(self.client.get_or_init(|| client))
    }

    /// Has the set supervised while the caller is away. Call it after adding a worker.
    pub fn ensure_supervised(self: &Arc<Self>) {
        self.caller_seen_at.store(clock::now(), Relaxed);
        if !self.is_supervised.swap(true, SeqCst) {
            let supervisor = Supervisor::of_forks().expect("`open` has started it");
            supervisor.add(Arc::downgrade(self) as _);
        }
    }

    /// Keeps a group's task until its process is gone.
    pub fn keep(&self, label: Label, task: Task<()>) {
        let running = Running {
            label,
            task,
            report: Err(Setback::Skipped),
        };
        self.results
            .lock()
            .running
            .insert(running.label.index, running);
    }

    /// Swaps the reports with the empty `reports`.
    pub fn take_reports(&self, reports: &mut Reports) {
        mem::swap(&mut self.results.lock().reports, reports);
    }

    pub fn has_reports(&self) -> bool {
        !self.results.lock().reports.is_empty()
    }

    /// Reports an item that never reached the set.
    pub fn add_report(&self, label: Label, report: Report<Message>) {
        self.results.lock().reports.push((label, report));
    }

    /// For the caller, after it has taken a step.
    pub fn after_step(&self, client: &Client) {
        self.report_replies(client);
        self.caller_seen_at.store(clock::now(), Relaxed);
    }

    /// As [`Client::wait`], and it reports the replies as they come.
    pub fn wait(
        &self,
        client: &Client,
        interest: Interest,
        deadline: Moment,
        ready: &mut dyn FnMut() -> bool,
    ) -> bool {
        let is_ready = client.wait(interest, deadline, &mut |_| {
            self.after_step(client);
            let is_ready = ready();
            self.caller_seen_at.store(NEVER, Relaxed);
            is_ready
        });
        self.caller_seen_at.store(clock::now(), Relaxed);
        is_ready
    }

    /// Tells the rules of replies until there are none, unless another thread does. This runs users'
    /// code.
    fn report_replies(&self, client: &Client) {
        let (judge, options) = (self.roll.judge(), client.set().options());
        let begin = || {
            let results = &mut *self.results.lock();
            (!mem::replace(&mut results.is_reporting, true)).then(|| mem::take(&mut results.spare))
        };
        while client.has_replies()
            && let Some((mut replies, mut reports)) = begin()
        {
            client.take_replies(&mut replies);
            if options.can_stop_group() || !self.is_map {
                replies.sort_by_key(|reply| reply.at);
            }
            let report_item = |reply: Reply| {
                let label = Label::unnamed(reply.index);
                let report = reply.ending.judge(judge, &label, options);
                (label, report)
            };
            match self.is_map {
                true => reports.extend(replies.drain(..).map(report_item)),
                false => replies
                    .drain(..)
                    .for_each(|it| self.report_task(it, options)),
            }
            if options.can_stop_group() && self.is_map {
                // A cancellation by another thread may not have reached the set yet.
                if judge.context().is_cancelled() {
                    client.cancel(judge.context());
                }
                client.acknowledge();
            }
            let mut results = self.results.lock();
            match results.reports.is_empty() {
                true => mem::swap(&mut results.reports, &mut reports),
                false => results.reports.append(&mut reports),
            }
            (results.is_reporting, results.spare) = (false, (replies, reports));
        }
    }

    fn report_task(&self, reply: Reply, options: &Options) {
        let Some(mut running) = self.results.lock().running.remove(&reply.index) else {
            return;
        };
        if let Ending::Reaped = reply.ending {
            return self.end(running.label, running.report, running.task);
        }
        running.report = reply
            .ending
            .judge(self.roll.judge(), &running.label, options);
        self.results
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
        let mut results = self.results.lock();
        // SAFETY: a label travels with its task, which has just been dropped.
        unsafe { self.roll.end(&label) };
        results.reports.push((label, report));
        drop(results);
        self.client().inspect(|client| client.wake());
        self.roll.announce(true);
    }
}

impl Supervised for Owner {
    fn supervise(self: Arc<Self>, sleep: &mut Sleep) -> bool {
        let client = self.client().expect("it has had a worker");
        // First, so that a worker which is added from now on has it supervised again.
        self.is_supervised.store(false, SeqCst);
        let absent_from = self
            .caller_seen_at
            .load(Relaxed)
            .saturating_add(CALLER_ABSENT_AFTER);
        let is_present = clock::now() <= absent_from;
        client.set().supervise(sleep, is_present);
        let (stats, has_replies) = (client.set().stats(), client.has_replies());
        if has_replies && !is_present && !self.results.lock().is_reporting {
            // A user's callback or destructor may block, which must not hold up kills.
            let owner = Arc::downgrade(&self);
            offload(move |_| {
                with_upgraded(&owner, |owner| {
                    let client = owner.client().expect("it has replies");
                    owner.report_replies(client);
                    client.wake();
                });
            });
        }
        (stats.workers > 0 || stats.waits_for_output || has_replies)
            && !self.is_supervised.swap(true, SeqCst)
    }
}
