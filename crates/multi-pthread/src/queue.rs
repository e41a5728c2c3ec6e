//! A group's tasks: those that wait for their turn, and those that have a thread.
//!
//! A task's thread ends the task itself, in its last destructor. So an ended task is seen at once,
//! and a slow destructor holds up no other. Joining only frees a stack, and never waits for users'
//! code.
//!
//! A thread inherits its starter's CPU set, priority and signal mask. So a task that has had to wait
//! is started not by the thread that made way for it, but by a [`Starter`], which runs on a pooled
//! thread with the settings of the task's spawner.

use crate::options::Options;
use crate::thread::{self, Body, Exiting};
use multi_core::backend::{
    Capacity, Config, Failure, Label, Outcomes, Report, Roll, Runner, Setback, Task,
};
use multi_runtime::{Job, LocalEvent, Lock, PerProcess, PoolThread, ThreadPool, ThreadSettings};
use multi_runtime::{contain, offload};
use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::{io, mem, ptr};

/// A thread keeps its stack until it is joined.
const MOST_UNJOINED: usize = 8;

static STARTER_THREADS: PerProcess<ThreadPool> = PerProcess::new();

thread_local! {
    /// The roll of this thread's task. It stays set while other thread-locals are dropped.
    static OWN_ROLL: Cell<*const Roll> = const { Cell::new(ptr::null()) };
}

pub(crate) struct Queue<T> {
    roll: Roll,
    capacity: Capacity,
    options: Options,
    state: Lock<State<T>>,
    /// Notified when a starter's turn may have come.
    changed: LocalEvent,
}

struct State<T> {
    waiting: VecDeque<Waiting<T>>,
    /// Tasks that have had their turn and have not ended.
    running: usize,
    /// The settings of each starter. Every waiting task has a starter with its own.
    starters: Vec<Arc<ThreadSettings>>,
    unjoined: Vec<Exiting>,
    outcomes: Outcomes<T>,
}

struct Waiting<T> {
    label: Label,
    task: Task<T>,
    /// The entry of `State::starters` that stands for its starter.
    starter: Arc<ThreadSettings>,
}

impl<T: Send> Queue<T> {
    pub fn new(config: &Config, queue: Option<usize>, options: Options) -> Self {
        let state = State {
            waiting: VecDeque::new(),
            running: 0,
            starters: Vec::new(),
            unjoined: Vec::new(),
            outcomes: Outcomes::default(),
        };
        Self {
            roll: Roll::new(config),
            capacity: Capacity::new(config, queue),
            options,
            state: Lock::new(state),
            changed: LocalEvent::default(),
        }
    }

    pub fn roll(&self) -> &Roll {
        &self.roll
    }

    /// Runs `work`, as one of the group's tasks if this is the thread of one. A thread-local's
    /// destructor runs before its task has ended, so it must not wait for that.
    pub fn as_caller<R>(&self, work: impl FnOnce() -> R) -> R {
        if ptr::eq(OWN_ROLL.get(), &self.roll) {
            self.roll.enter(work)
        } else {
            work()
        }
    }

    pub fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<T>) -> R) -> R {
        visit(&mut self.state.lock().outcomes)
    }

    /// Starts or queues `task`. If the group is full it blocks, or without `wait` hands the task back.
    pub fn push<F>(
        self: &Arc<Self>,
        name: Option<String>,
        task: F,
        wait: bool,
        erase: impl FnOnce(F) -> Task<T>,
    ) -> Result<(), F> {
        let (roll, capacity) = (&self.roll, self.capacity);
        let mut overfill = false;
        let mut state = loop {
            let state = self.state.lock();
            let cancelled = roll.judge().context().is_cancelled();
            if roll.left() < capacity.total || overfill || cancelled {
                break state;
            }
            drop(state);
            if !wait {
                return Err(task);
            }
            overfill = capacity.wait(roll);
        };
        let (label, task) = (roll.admit(name), erase(task));
        if roll.judge().context().is_cancelled() {
            drop(state);
            self.end_unrun(&label, false, || roll.judge().skipped(&label, task));
        } else if state.waiting.is_empty() && state.running < capacity.limit {
            state.running += 1;
            drop(state);
            self.start(label, task);
        } else {
            match self.starter_for_caller(&mut state.starters) {
                Ok(starter) => state.waiting.push_back(Waiting {
                    label,
                    task,
                    starter,
                }),
                Err(error) => {
                    drop(state);
                    let failure = Options::default().blame(&error);
                    self.end_unrun(&label, false, || self.refuse(&label, task, failure));
                }
            }
        }
        Ok(())
    }

    /// Finds or makes the starter with the calling thread's settings.
    fn starter_for_caller(
        self: &Arc<Self>,
        starters: &mut Vec<Arc<ThreadSettings>>,
    ) -> io::Result<Arc<ThreadSettings>> {
        let find = |settings| starters.iter().find(|it| ***it == settings).cloned();
        if let Some(known) = find(ThreadSettings::remembered()) {
            return Ok(known);
        }
        let settings = Arc::new(ThreadSettings::read());
        if let Some(known) = find(*settings) {
            return Ok(known);
        }
        let job: Arc<dyn Job + '_> = Arc::new(Starter {
            queue: Arc::clone(self),
            settings: Arc::clone(&settings),
        });
        // SAFETY: only the lifetime changes. The starter may hold the queue after `T`'s borrows have
        // ended, but by then the owner has taken out every `T` that can hold one, or has leaked its
        // handle, so that none is ever dropped.
        let job: Arc<dyn Job + 'static> = unsafe { mem::transmute(job) };
        STARTER_THREADS.get().submit(job)?;
        starters.push(Arc::clone(&settings));
        Ok(settings)
    }

    /// Gives a thread to a task that counts as running, or ends it.
    fn start(self: &Arc<Self>, label: Label, task: Task<T>) {
        let judge = self.roll.judge();
        if judge.context().is_cancelled() {
            return self.end_unrun(&label, true, || judge.skipped(&label, task));
        }
        let body = TaskThread {
            queue: Arc::clone(self),
            label,
            task: Some(task),
            report: None,
        };
        let (body, failure) = match self.options.attributes() {
            Err(failure) => (body, failure),
            // SAFETY: the task's borrows last until it ends, and then the thread holds only the
            // queue, as a starter may.
            Ok(attributes) => match unsafe { thread::start(attributes, body) } {
                Ok(()) => return,
                Err((body, error)) => (body, self.options.blame(&error)),
            },
        };
        let TaskThread { label, task, .. } = body;
        self.end_unrun(&label, true, || self.refuse(&label, task, failure));
    }

    fn refuse(&self, label: &Label, task: impl Sized, failure: Failure) -> Setback {
        contain(|| drop(task));
        self.roll.judge().failed(label, failure)
    }

    /// Ends a task that got no thread. `discard` drops it, which counts as part of the task: a
    /// destructor that uses the group must not wait for its own end.
    #[cold]
    fn end_unrun(&self, label: &Label, was_running: bool, discard: impl FnOnce() -> Setback) {
        let report = Err(self.roll.enter(discard));
        self.end(label, report, |state| {
            state.running -= usize::from(was_running);
        });
    }

    /// Stores the report of a task that is gone, and counts it, in one step with `update`.
    fn end(&self, label: &Label, report: Report<T>, update: impl FnOnce(&mut State<T>)) {
        let mut state = self.state.lock();
        update(&mut state);
        state.outcomes.store(label, report);
        // SAFETY: a label travels with its task, and comes here once that has been run or dropped.
        unsafe { self.roll.end(label) };
        drop(state);
        self.changed.notify();
        self.roll.announce(true);
    }

    /// Joins the threads of the tasks that have ended.
    pub fn join_ended(&self) {
        let unjoined = mem::take(&mut self.state.lock().unjoined);
        unjoined.into_iter().for_each(Exiting::join);
    }
}

/// Starts the waiting tasks of spawners with the same `settings`, each in its turn.
struct Starter<T> {
    queue: Arc<Queue<T>>,
    settings: Arc<ThreadSettings>,
}

impl<T> Starter<T> {
    /// Blocks until it is the turn of one of its tasks. `None` once it has none.
    fn next(&self) -> Option<Waiting<T>> {
        let (queue, mut next) = (&self.queue, None);
        let is_ours = |it: &Waiting<T>| Arc::ptr_eq(&it.starter, &self.settings);
        queue.changed.wait_until(None, || {
            let mut state = queue.state.lock();
            if state.running < queue.capacity.limit && state.waiting.front().is_some_and(is_ours) {
                state.running += 1;
                next = state.waiting.pop_front();
            } else if state.waiting.iter().any(is_ours) {
                return false;
            } else {
                state.starters.retain(|it| !Arc::ptr_eq(it, &self.settings));
            }
            true
        });
        // The task behind it may be another starter's.
        queue.changed.notify();
        next
    }
}

impl<T: Send> Job for Starter<T> {
    fn run(self: Arc<Self>, _: &PoolThread) {
        // If a task dropped the group, this may be the last hold on users' values.
        contain(move || {
            while let Some(Waiting { label, task, .. }) = self.next() {
                self.queue.start(label, task);
            }
        });
    }
}

struct TaskThread<T> {
    queue: Arc<Queue<T>>,
    label: Label,
    task: Option<Task<T>>,
    report: Option<Report<T>>,
}

impl<T: Send> Body for TaskThread<T> {
    fn run(&mut self) {
        let (queue, label) = (&self.queue, &self.label);
        OWN_ROLL.set(&queue.roll);
        self.report = self.task.take().map(|task| {
            queue.roll.enter(|| match queue.options.apply(label) {
                Ok(()) => Runner::new(queue.roll.judge()).run(label, |context| task.run(context)),
                Err(failure) => Err(queue.refuse(label, task, failure)),
            })
        });
    }

    fn finish(self, thread: Exiting) {
        let Self {
            queue,
            label,
            report,
            ..
        } = self;
        if queue.roll.is_inherited() {
            return mem::forget((queue, report, thread));
        }
        if queue.state.lock().unjoined.len() >= MOST_UNJOINED {
            queue.join_ended();
        }
        let report = report.unwrap_or_else(|| {
            let failure = Failure::text(multi_core::ErrorKind::Failed, "its thread exited");
            Err(queue.refuse(&label, (), failure))
        });
        queue.end(&label, report, |state| {
            state.running -= 1;
            state.unjoined.push(thread);
        });
        // If a task dropped the group, this may be the last hold on users' values, whose
        // destructors need a thread that still has its thread-locals.
        if let Some(queue) = Arc::into_inner(queue) {
            let discard: Box<dyn FnOnce() + Send + '_> = Box::new(|| drop(queue));
            // SAFETY: only the lifetime changes, as for a starter.
            let discard: Box<dyn FnOnce() + Send + 'static> = unsafe { mem::transmute(discard) };
            offload(|_| discard());
        }
    }
}
