//! A group's waiting tasks, and the workers that it borrows from the pool to run them.
//!
//! The invariant: while a task waits and the group is below its limit, one worker is *summoned*. A
//! summoned worker that takes a task summons the next if tasks remain. So no task waits for
//! another to finish, and most spawns wake nobody.

use multi_core::backend::{Capacity, Config, Failure, Label, Outcomes, Report, Roll, Runner, Task};
use multi_runtime::{Job, Lock, Padded, ThreadPool, contain, spin_until};
use std::collections::VecDeque;
use std::sync::Arc;
use std::{io, mem};

#[cfg(not(all(test, loom)))]
fn pool() -> &'static ThreadPool {
    use multi_runtime::PerProcess;
    static POOL: PerProcess<ThreadPool> = PerProcess::new();
    POOL.get()
}

/// Each run of a model needs a new one.
#[cfg(all(test, loom))]
fn pool() -> &'static ThreadPool {
    loom::lazy_static!(static ref POOL: ThreadPool = ThreadPool::default(););
    &POOL
}

type Waiting<T> = (Label, Task<T>);

/// Spawners take the inbox's lock, and workers the desk's, so they seldom meet. Whoever needs both
/// takes the desk's first.
#[repr(C)]
pub(crate) struct Queue<T> {
    inbox: Padded<Lock<Inbox<T>>>,
    desk: Padded<Lock<Desk<T>>>,
    room: Padded<Capacity>,
    roll: Roll,
}

struct Inbox<T> {
    tasks: VecDeque<Waiting<T>>,
    /// Workers that have a task.
    running: usize,
    summoned: bool,
    /// At most the roll's count, which is on a cache line that workers write.
    ended: usize,
}

struct Desk<T> {
    /// These came before those in the inbox.
    tasks: VecDeque<Waiting<T>>,
    outcomes: Outcomes<T>,
}

impl<T> Inbox<T> {
    /// Says whether the caller must summon a worker.
    fn claim_summons(&mut self, room: &Capacity) -> bool {
        self.running < room.limit && !mem::replace(&mut self.summoned, true)
    }
}

impl<T> Desk<T> {
    fn next(&mut self, inbox: &mut Inbox<T>) -> Option<Waiting<T>> {
        if self.tasks.is_empty() {
            mem::swap(&mut self.tasks, &mut inbox.tasks);
        }
        self.tasks.pop_front()
    }
}

impl<T: Send> Queue<T> {
    pub fn new(config: &Config, capacity: Option<usize>) -> Self {
        let inbox = Inbox {
            tasks: VecDeque::new(),
            running: 0,
            summoned: false,
            ended: 0,
        };
        let desk = Desk {
            tasks: VecDeque::new(),
            outcomes: Outcomes::default(),
        };
        Self {
            inbox: Padded::new(Lock::new(inbox)),
            desk: Padded::new(Lock::new(desk)),
            room: Padded::new(Capacity::new(config, capacity)),
            roll: Roll::new(config),
        }
    }

    #[inline]
    pub fn roll(&self) -> &Roll {
        &self.roll
    }

    pub fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<T>) -> R) -> R {
        visit(&mut self.desk.0.lock().outcomes)
    }

    /// Queues `task`. If the group is full it blocks, or without `wait` hands the task back.
    #[inline]
    pub fn push<F>(
        self: &Arc<Self>,
        name: Option<String>,
        task: F,
        wait: bool,
        erase: impl FnOnce(F) -> Task<T>,
    ) -> Result<(), F> {
        let (roll, room) = (&self.roll, &self.room.0);
        let mut overfill = false;
        let mut inbox = loop {
            if roll.judge().context().is_cancelled() {
                let label = roll.admit(name);
                self.settle(&label, Err(roll.judge().skipped(&label, task)));
                return Ok(());
            }
            let mut inbox = self.inbox.0.lock();
            if roll.started() - inbox.ended >= room.total {
                inbox.ended = roll.ended();
            }
            if roll.started() - inbox.ended < room.total || overfill {
                break inbox;
            }
            drop(inbox);
            if !wait {
                return Err(task);
            }
            overfill = room.wait(roll);
        };
        inbox.tasks.push_back((roll.admit(name), erase(task)));
        let summon = inbox.claim_summons(room);
        drop(inbox);
        if summon {
            self.summon();
        }
        Ok(())
    }

    /// Gets a worker for the waiting tasks, or fails them one by one while the OS refuses it.
    fn summon(self: &Arc<Self>) {
        let mut refused = Vec::new();
        loop {
            let job: Arc<dyn Job + '_> = self.clone();
            // SAFETY: only the lifetime changes. A worker may hold the queue after `T`'s borrows
            // have ended, but by then the owner has taken out every `T` that can hold one, or has
            // leaked its handle, so that none is ever dropped.
            let job: Arc<dyn Job + 'static> = unsafe { mem::transmute(job) };
            let Err(error) = pool().submit(job) else {
                break;
            };
            // The longest-waiting task pays: left in the queue, it could be waited for by those
            // that run.
            let (mut desk, mut inbox) = (self.desk.0.lock(), self.inbox.0.lock());
            refused.extend(desk.next(&mut inbox).map(|waiting| (waiting, error)));
            inbox.summoned = !desk.tasks.is_empty() || !inbox.tasks.is_empty();
            if !inbox.summoned {
                break;
            }
        }
        // Only now, with no task depending on this thread, since a destructor may wait for any.
        for ((label, task), error) in refused {
            self.refuse(&label, task, &error);
        }
    }

    #[cold]
    fn refuse(&self, label: &Label, task: Task<T>, error: &io::Error) {
        contain(|| drop(task));
        let advice =
            "the OS refused a thread; set a lower `limit`, or raise the limit on threads or memory";
        let failure = Failure::refused(advice, error);
        self.settle(label, Err(self.roll.judge().failed(label, failure)));
    }

    /// Stores the report of a task that is gone, and counts it.
    #[inline]
    fn end(&self, desk: &mut Desk<T>, label: &Label, report: Report<T>) {
        desk.outcomes.store(label, report);
        // SAFETY: a label travels with its task, and comes here once that has been run or dropped.
        unsafe { self.roll.end(label) };
    }

    /// Ends a task that no worker ran.
    #[cold]
    fn settle(&self, label: &Label, report: Report<T>) {
        self.end(&mut self.desk.0.lock(), label, report);
        self.roll.announce(true);
    }

    /// Answers the summons: takes a first task, and passes the summons on if more wait.
    fn arrive(self: &Arc<Self>) -> Option<Waiting<T>> {
        let (mut desk, mut inbox) = (self.desk.0.lock(), self.inbox.0.lock());
        let first = desk.next(&mut inbox);
        inbox.summoned = false;
        inbox.running += usize::from(first.is_some());
        let more = !desk.tasks.is_empty() || !inbox.tasks.is_empty();
        let summon = more && inbox.claim_summons(&self.room.0);
        drop((inbox, desk));
        if summon {
            self.summon();
        }
        first
    }

    /// Runs tasks until none waits, and says whether this worker is now the summoned one.
    fn drain(&self, runner: &mut Runner<'_>, first: Waiting<T>) -> bool {
        let (mut next, mut stay) = (Some(first), false);
        while let Some((label, task)) = next {
            let report = runner.run(&label, |context| task.run(context));
            let mut desk = self.desk.0.lock();
            next = desk.tasks.pop_front().or_else(|| {
                let mut inbox = self.inbox.0.lock();
                let next = desk.next(&mut inbox);
                if next.is_none() {
                    inbox.running -= 1;
                    stay = !self.roll.is_closed() && inbox.claim_summons(&self.room.0);
                }
                next
            });
            self.end(&mut desk, &label, report);
            drop(desk);
            self.roll.announce(next.is_none());
        }
        stay
    }

    fn work(self: &Arc<Self>) {
        let roll = &self.roll;
        let mut runner = Runner::new(roll.judge());
        while let Some(first) = self.arrive()
            && self.drain(&mut runner, first)
        {
            // The owner may be about to spawn again, and staying is cheaper than being called back.
            let seen = roll.started();
            spin_until(|| {
                roll.started() != seen || roll.is_closed() || !self.inbox.0.lock().tasks.is_empty()
            });
        }
    }
}

impl<T: Send> Job for Queue<T> {
    fn run(self: Arc<Self>) {
        // The last hold on a detached group drops users' values.
        contain(move || self.roll.enter(|| self.work()));
    }
}
