//! One call, map or group, as its caller holds it.

mod call;

use crate::wait::Waiter;
use crate::worker::{NewWorker, Worker};
use crate::worker_set::WorkerSet;
use multi_core::backend::{Failure, attempt, stop_on_cancel};
use multi_core::{CancelGuard, Context, ErrorKind};
use multi_jobs::{CauseText, Job, Mailbox, Wake, Word};
use multi_link::{Interest, JobHead, Message, Reply, SUPERVISOR};
use multi_log::Listener;
use multi_os::clock::{self, Moment};
use multi_runtime::with_upgraded;
use std::iter;
use std::sync::Arc;

/// Submits jobs to a set, and gets their replies. Dropping it cancels them without waiting.
pub struct Client {
    set: WorkerSet,
    mailbox: Arc<Mailbox>,
    /// Its number, while the set knows of it.
    id: Option<u64>,
    /// `None` for a call that no thread waits for.
    waiter: Option<Waiter>,
    on_cancel: Option<CancelGuard>,
    /// `None` if the program has no logger.
    listener: Option<Listener>,
}

impl WorkerSet {
    /// A client for a map or a group. A pool's jobs run in `directory`.
    ///
    /// # Errors
    ///
    /// The set has been closed, or is inherited.
    pub fn open(&self, directory: &[u8]) -> Result<Client, Failure> {
        Client::new(self, true)?.join(directory, None)
    }
}

impl Client {
    fn new(set: &WorkerSet, blocks: bool) -> Result<Self, Failure> {
        set.check_process()?;
        multi_output::close_broken_streams();
        let word = blocks.then(|| set.take_word());
        Ok(Self {
            set: set.clone(),
            mailbox: Arc::new(Mailbox::new(
                word.clone().map_or(Wake::Nobody, Wake::Thread),
            )),
            id: None,
            waiter: word.map(Waiter::new),
            on_cancel: None,
            listener: Listener::new(blocks),
        })
    }

    fn join(mut self, directory: &[u8], call: Option<Job>) -> Result<Self, Failure> {
        let id = self.set.with(|state| {
            if state.is_closed {
                return Err(Failure::text(ErrorKind::NotStarted, "the pool has been shut down"));
            }
            if call.is_some() && state.is_overloaded() {
                let calls = state.options.queue;
                let message = format!("the pool's queue of {calls} calls is full; try again later, or raise `queue` or `workers`");
                return Err(Failure::text(ErrorKind::Overloaded, message));
            }
            let ends = (Arc::clone(&self.mailbox), self.listener.as_ref().map(Listener::queue));
            let id = state.jobs.add_client(ends, directory, call.is_some());
            state.starts.try_again();
            if let Some(job) = call {
                state.submit(id, iter::once(job));
                state.dispatch_for(self.waiter.is_some().then_some(id), clock::now());
            }
            Ok(id)
        });
        self.id = Some(id?);
        Ok(self)
    }

    /// The set that it belongs to.
    #[inline]
    pub fn set(&self) -> &WorkerSet {
        &self.set
    }

    fn id(&self) -> u64 {
        self.id.expect("it is open")
    }

    /// The number of the word that workers wake for its jobs. Without a shared one, the supervisor
    /// passes their replies on.
    #[inline]
    pub fn wake_word(&self) -> u16 {
        match self.waiter.as_ref().map(|it| &it.word) {
            Some(&Word::Shared(number)) => number as u16,
            _ => SUPERVISOR as u16,
        }
    }

    /// Adds jobs. Workers see them after the next [`flush`](Self::flush) or step, and within a tick
    /// anyway. `has_more` says that the caller is holding others back.
    #[inline]
    pub fn submit(&self, jobs: impl ExactSizeIterator<Item = Job>, has_more: bool) {
        let wake_word = self.wake_word();
        let jobs = jobs.map(|mut job| {
            job.head.wake_word = wake_word;
            job
        });
        self.set.with(|state| {
            // Ticks run only while jobs are open.
            let was_idle = state.jobs.open() == 0;
            state.jobs.has_more = has_more;
            if jobs.len() > 0 {
                state.submit(self.id(), jobs);
            }
            if was_idle {
                state.dispatch(clock::now());
            }
        });
    }

    /// Adds a job that has failed before it could be submitted.
    pub fn submit_failed(&self, index: usize, failure: Failure) {
        self.set
            .with(|state| state.jobs.refuse(self.id(), index, failure.into()));
    }

    /// Adds a job with a worker of its own, which `fork` makes for a slot with no lock held.
    ///
    /// # Errors
    ///
    /// That of `fork`. Nothing has been added then.
    pub fn submit_forked(
        &self,
        number: u64,
        fork: &mut dyn FnMut(usize) -> Result<(NewWorker, JobHead), Failure>,
    ) -> Result<(), Failure> {
        let slot = self.set.with(|state| state.slots.reserve());
        let forked = fork(slot).inspect(|(new, _)| self.set.read_output_of(new));
        self.set.with(|state| {
            let (new, head) = forked.inspect_err(|_| drop(state.slots.release(slot)))?;
            let mut worker = Worker::new(new, Arc::clone(&state.options));
            worker
                .jobs
                .push_back(Job::new(head, Message::default()).ticket(self.id(), number));
            state.jobs.add_running(self.id());
            state.insert(worker);
            state.step();
            Ok(())
        })
    }

    /// Shows the workers what has been submitted.
    pub fn flush(&self) {
        self.set.with(|state| state.dispatch(clock::now()));
    }

    /// Takes steps until `ready` is true or `deadline` passes, and says which. It is woken for
    /// what is of `interest`, for each reply that it gets, and by [`wake`](Self::wake). `ready` is
    /// told whether that has happened since it last ran.
    pub fn wait(
        &self,
        interest: Interest,
        deadline: Moment,
        ready: &mut dyn FnMut(bool) -> bool,
    ) -> bool {
        self.set_interest(interest);
        let is_ready = self.wait_and_log(deadline, ready);
        self.set_interest(Interest::None);
        is_ready
    }

    /// Meanwhile this thread gives the logger what the tasks log.
    #[inline]
    fn wait_and_log(&self, deadline: Moment, ready: &mut dyn FnMut(bool) -> bool) -> bool {
        let waiter = self.waiter.as_ref().expect("a thread waits for it");
        let Some(listener) = &self.listener else {
            return waiter.wait(&self.set, deadline, ready);
        };
        listener.attend();
        let is_ready = waiter.wait(&self.set, deadline, &mut |was_woken| {
            listener.emit();
            ready(was_woken)
        });
        listener.leave();
        is_ready
    }

    #[inline]
    fn set_interest(&self, interest: Interest) {
        if let Some(waiter) = &self.waiter {
            waiter.word.get(self.set.memory()).set_interest(interest);
        }
    }

    /// Has a thread in [`wait`](Self::wait) ask `ready` again.
    pub fn wake(&self) {
        if let Some(waiter) = self.waiter.as_ref().filter(|_| !self.set.is_inherited()) {
            waiter.word.get(self.set.memory()).wake();
        }
    }

    /// Whether there are replies to take.
    #[inline]
    pub fn has_replies(&self) -> bool {
        self.mailbox.has_mail()
    }

    /// Swaps its replies with the empty `replies`. If the pool has cancelled its jobs, it says why.
    /// The logger gets what their tasks have logged.
    #[inline]
    pub fn take_replies(&self, replies: &mut Vec<Reply>) -> Option<&'static str> {
        let stopped = self.mailbox.take(replies);
        self.listener.iter().for_each(Listener::emit);
        stopped
    }

    /// Where a reply can stop the group, lets the workers go on, unless more replies have come.
    pub fn acknowledge(&self) {
        self.set.with(|state| {
            let has_more = || self.has_replies() || state.jobs.holds_endings();
            for worker in state.slots.all().take_while(|_| !has_more()) {
                worker.acknowledge();
                worker.header().orders.changed.notify();
            }
        });
    }

    /// Has its jobs cancelled when `context` ends.
    pub fn cancel_with(&mut self, context: &Context) {
        let (set, id, ended) = (Arc::downgrade(&self.set.0), self.id(), context.clone());
        let same_set = set.clone();
        let withdraw = move || {
            with_upgraded(&same_set, |set| {
                WorkerSet(set).with(|state| state.jobs.skip_unclaimed(id))
            });
        };
        let stop = move || {
            let cause = cause_text(&ended);
            with_upgraded(&set, |set| cancel(&WorkerSet(set), id, cause));
        };
        self.on_cancel = Some(stop_on_cancel(context, withdraw, stop));
    }

    /// Cancels its jobs for the cause of `context`, which has ended.
    pub fn cancel(&self, context: &Context) {
        cancel(&self.set, self.id(), cause_text(context));
    }

    /// Cancels the jobs of a map, and blocks until they have ended. A set of forks ends with its map,
    /// so then this also waits for the workers. It calls `meanwhile` after each step.
    pub fn abandon(&self, meanwhile: &dyn Fn()) {
        if self.set.is_inherited() {
            return;
        }
        cancel(&self.set, self.id(), Some("the map was abandoned".into()));
        self.set
            .with(|state| state.is_closed |= !state.mode.is_pool());
        self.wait(Interest::Replies, clock::NEVER, &mut |_| {
            meanwhile();
            self.set.with(|state| match state.mode.is_pool() {
                true => state.jobs.open_jobs_of(self.id()) == 0,
                false => state.is_over(),
            })
        });
    }
}

fn cancel(set: &WorkerSet, client: u64, cause: CauseText) {
    if !set.is_inherited() {
        set.with(|state| state.cancel(client, cause));
    }
}

/// This runs users' code.
fn cause_text(context: &Context) -> CauseText {
    let cause = context.cause().filter(|cause| !cause.is_deadline())?;
    Some(attempt(|| cause.to_string()).map_or("cancelled".into(), Arc::from))
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.set.is_inherited() {
            // Their locks may be held.
            return std::mem::forget((
                Arc::clone(&self.mailbox),
                self.on_cancel.take(),
                self.listener.take(),
            ));
        }
        // Or the set could be the one to drop a waker, under its lock.
        self.mailbox.set_wake(Wake::Nobody);
        let mut is_over = true;
        if let Some(id) = self.id {
            self.set.with(|state| {
                is_over = state.jobs.open_jobs_of(id) == 0;
                if !is_over {
                    state.cancel(id, Some("the call was dropped".into()));
                }
                state.jobs.close_client(id);
                if state.is_closed {
                    // The workers may now leave.
                    state.due = 0;
                }
            });
        }
        if let Some(listener) = self.listener.take() {
            listener.close(is_over);
        }
        if let Some(waiter) = &self.waiter {
            self.set.return_word(&waiter.word);
        }
    }
}
