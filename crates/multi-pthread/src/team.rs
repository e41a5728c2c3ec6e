//! A group's threads: who starts them, and who joins them.
//!
//! A task ends only when its thread has been joined, which no thread can do for itself. In a plain
//! spawn-and-wait the waiting owner joins. When tasks must end while nobody waits (others are
//! queued behind them, say) the group starts a *keeper* thread. Finished threads do not start the
//! queued ones, which would inherit whatever their tasks had done to pinning or priority.

use crate::options::{DEFAULT_STACK, Options};
use crate::thread::{Attributes, Body, Thread};
use multi_core::backend::{
    Capacity, Config, Failure, Label, Outcomes, Report, Roll, Runner, Task, Want,
};
use multi_runtime::{LocalEvent, Lock, contain, idle};
use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use std::{io, ptr};

/// A finished thread keeps its stack until it is joined.
const MOST_UNJOINED: usize = 32;

thread_local! {
    /// The roll of this thread's task. It stays set while other thread-locals are dropped.
    static HOME: Cell<*const Roll> = const { Cell::new(ptr::null()) };
}

pub(crate) struct Team<T: Send> {
    roll: Roll,
    room: Capacity,
    options: Options,
    state: Lock<State<T>>,
    keeper: Lock<Option<Thread<Keeper<T>>>>,
    /// Whether `State::finished` has an entry.
    has_finished: AtomicBool,
    disbanded: AtomicBool,
    /// Notified when a thread finishes, a task ends, or the team is disbanded.
    changed: LocalEvent,
}

struct State<T: Send> {
    queue: VecDeque<(Label, Task<T>)>,
    /// Tasks that have left the queue and have not ended.
    running: usize,
    /// By index. Whoever takes a thread out of here or out of `finished` joins it.
    threads: BTreeMap<usize, Thread<Run<T>>>,
    finished: VecDeque<Thread<Run<T>>>,
    /// Threads that their starter has not entered yet, and whether each has finished already.
    starting: BTreeMap<usize, bool>,
    outcomes: Outcomes<T>,
}

struct Run<T: Send> {
    team: Arc<Team<T>>,
    label: Label,
    task: Option<Task<T>>,
    report: Option<Report<T>>,
}

impl<T: Send> Body for Run<T> {
    fn run(&mut self) {
        let Self {
            team,
            label,
            task,
            report,
        } = self;
        HOME.set(&team.roll);
        *report = task.take().map(|task| {
            team.roll.enter(|| match team.options.apply(label) {
                Ok(()) => Runner::new(team.roll.judge()).run(label, |context| task.run(context)),
                Err(failure) => team.refuse(label, task, failure),
            })
        });
        team.mark_finished(label.index);
    }
}

struct Keeper<T: Send>(Option<Arc<Team<T>>>);

impl<T: Send> Body for Keeper<T> {
    fn run(&mut self) {
        let Some(team) = self.0.take() else { return };
        let over = || team.disbanded.load(Relaxed) && team.roll.is_idle();
        team.roll.enter(|| {
            while !over() {
                team.join_finished();
                let sleep = || {
                    team.changed
                        .wait_until(None, || team.has_finished.load(Relaxed) || over())
                };
                // SAFETY: no lock is held, and this only reads atomics and sleeps.
                unsafe { idle(sleep) };
            }
        });
        // If a task dropped the group, this is the last hold on users' values.
        contain(|| drop(team));
    }
}

impl<T: Send> Team<T> {
    pub fn new(config: &Config, capacity: Option<usize>, options: Options) -> Self {
        let state = State {
            queue: VecDeque::new(),
            running: 0,
            threads: BTreeMap::new(),
            finished: VecDeque::new(),
            starting: BTreeMap::new(),
            outcomes: Outcomes::default(),
        };
        Self {
            roll: Roll::new(config),
            room: Capacity::new(config, capacity),
            options,
            state: Lock::new(state),
            keeper: Lock::new(None),
            has_finished: AtomicBool::new(false),
            disbanded: AtomicBool::new(false),
            changed: LocalEvent::default(),
        }
    }

    pub fn roll(&self) -> &Roll {
        &self.roll
    }

    /// Runs `work`, as one of the group's tasks if this is the thread of one. A thread-local's
    /// destructor runs before its task has ended, so it must not wait for that.
    pub fn as_caller<R>(&self, work: impl FnOnce() -> R) -> R {
        if ptr::eq(HOME.get(), &self.roll) {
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
        let (roll, room) = (&self.roll, self.room);
        let mut overfill = false;
        loop {
            if roll.judge().context().is_cancelled() {
                let label = roll.admit(name);
                self.end(&label, Err(roll.judge().skipped(&label, task)), false);
                return Ok(());
            }
            let mut state = self.state.lock();
            let must_wait = state.running + state.queue.len() >= room.limit;
            if (must_wait || state.finished.len() >= MOST_UNJOINED)
                && let Err(error) = self.hire_keeper()
            {
                let none_finished = state.finished.is_empty();
                drop(state);
                if none_finished {
                    let label = roll.admit(name);
                    self.end(
                        &label,
                        self.refuse(&label, task, Options::default().blame(&error)),
                        false,
                    );
                    return Ok(());
                }
                self.join_finished();
            } else if roll.left() < room.total || overfill {
                state.queue.push_back((roll.admit(name), erase(task)));
                drop(state);
                self.start_queued();
                return Ok(());
            } else if wait {
                drop(state);
                overfill = room.wait(roll);
            } else {
                return Err(task);
            }
        }
    }

    fn start_queued(self: &Arc<Self>) {
        loop {
            let mut state = self.state.lock();
            if state.running >= self.room.limit {
                return;
            }
            let Some((label, task)) = state.queue.pop_front() else {
                return;
            };
            state.running += 1;
            let index = label.index;
            state.starting.insert(index, false);
            drop(state);
            let started = self.start(label, task);
            let mut state = self.state.lock();
            let finished = state.starting.remove(&index) == Some(true);
            match started {
                Ok(thread) => {
                    state.threads.insert(index, thread);
                    drop(state);
                    if finished {
                        self.mark_finished(index);
                    }
                }
                Err((label, report)) => {
                    drop(state);
                    self.end(&label, report, true);
                }
            }
        }
    }

    fn start(
        self: &Arc<Self>,
        label: Label,
        task: Task<T>,
    ) -> Result<Thread<Run<T>>, (Label, Report<T>)> {
        let judge = self.roll.judge();
        let report = match self.options.attributes() {
            _ if judge.context().is_cancelled() => Err(judge.skipped(&label, task)),
            Err(failure) => self.refuse(&label, task, failure),
            Ok(attributes) => {
                let run = Run {
                    team: Arc::clone(self),
                    label,
                    task: Some(task),
                    report: None,
                };
                // SAFETY: the task's borrows last until it ends, which is after the join.
                return unsafe { Thread::start(attributes, run) }.map_err(|(run, error)| {
                    let report = self.refuse(&run.label, run.task, self.options.blame(&error));
                    (run.label, report)
                });
            }
        };
        Err((label, report))
    }

    fn refuse(&self, label: &Label, task: impl Sized, failure: Failure) -> Report<T> {
        contain(|| drop(task));
        Err(self.roll.judge().failed(label, failure))
    }

    fn mark_finished(&self, index: usize) {
        let mut state = self.state.lock();
        if let Some(finished) = state.starting.get_mut(&index) {
            *finished = true;
        } else if let Some(thread) = state.threads.remove(&index) {
            state.finished.push_back(thread);
            self.has_finished.store(true, Relaxed);
            drop(state);
            self.changed.notify();
        }
    }

    fn end(&self, label: &Label, report: Report<T>, was_running: bool) {
        let mut state = self.state.lock();
        state.running -= usize::from(was_running);
        state.outcomes.store(label, report);
        // SAFETY: a label travels with its task, and comes here once that has been run or dropped.
        unsafe { self.roll.end(label) };
        drop(state);
        self.roll.announce(true);
        self.changed.notify();
    }

    fn join(self: &Arc<Self>, thread: Thread<Run<T>>) {
        let Run { label, report, .. } = thread.join();
        let lost = || {
            self.refuse(
                &label,
                (),
                Failure::text(multi_core::ErrorKind::Failed, "its thread exited"),
            )
        };
        self.end(&label, report.unwrap_or_else(lost), true);
        self.start_queued();
    }

    fn take_finished(&self) -> Option<Thread<Run<T>>> {
        let mut state = self.state.lock();
        // A thread-local's destructor may use the group, and cannot join its own thread.
        let at = state
            .finished
            .iter()
            .position(|thread| !thread.is_current());
        let thread = state.finished.remove(at?);
        self.has_finished.store(!state.finished.is_empty(), Relaxed);
        thread
    }

    fn join_finished(self: &Arc<Self>) {
        while let Some(thread) = self.take_finished() {
            self.join(thread);
        }
    }

    pub fn block(
        self: &Arc<Self>,
        want: Want,
        deadline: Option<Instant>,
        mut ready: impl FnMut() -> bool,
    ) -> bool {
        if ready() {
            return true;
        }
        // A join cannot be given a deadline.
        if self.keeper.lock().is_some() || (deadline.is_some() && self.hire_keeper().is_ok()) {
            return self.roll.wait_until(want, deadline, ready);
        }
        let last_wait = want == Want::Idle && deadline.is_none();
        while !ready() {
            // All must end, so sleeping in the join itself loses nothing and saves a wake-up.
            let any = || {
                self.state
                    .lock()
                    .threads
                    .pop_first()
                    .map(|(_, thread)| thread)
            };
            if let Some(thread) = self.take_finished().or_else(|| last_wait.then(any)?) {
                self.join(thread);
            } else if !self
                .changed
                .wait_until(deadline, || self.has_finished.load(Relaxed) || ready())
            {
                return false;
            }
        }
        true
    }

    pub fn hire_keeper(self: &Arc<Self>) -> io::Result<()> {
        let mut keeper = self.keeper.lock();
        if keeper.is_none() {
            let attributes = Attributes {
                stack: DEFAULT_STACK,
                guard: None,
            };
            // SAFETY: the keeper touches values of `T` only while a task is left, and is joined by
            // `disband` unless `T` borrows nothing or the group has been leaked with its values.
            let started = unsafe { Thread::start(attributes, Keeper(Some(Arc::clone(self)))) };
            *keeper = Some(started.map_err(|(_, error)| error)?);
        }
        Ok(())
    }

    /// Ends the keeper. If a task is what dropped the group, the keeper stays to join the rest.
    pub fn disband(self: &Arc<Self>) {
        let idle = self.roll.is_idle();
        if !idle {
            // If this is refused, the threads stay unjoined.
            let _ = self.hire_keeper();
        }
        self.disbanded.store(true, Relaxed);
        self.changed.notify();
        let keeper = self.keeper.lock().take();
        if let Some(keeper) = keeper.filter(|keeper| idle && !keeper.is_current()) {
            keeper.join();
        }
    }
}
