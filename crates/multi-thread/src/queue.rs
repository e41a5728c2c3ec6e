//! A group's waiting tasks, and the workers that it borrows from the pool to run them.
//!
//! The invariant: while a task waits and the group is below its limit, a worker has been
//! *requested*. The last to arrive requests the next if tasks remain. So no task waits for another
//! to finish, and most spawns wake nobody. For a moment a [`Standby`] may owe the request.

use multi_core::backend::{
    Capacity, Config, Failure, Label, Outcomes, Report, Roll, Runner, Setback, Task,
};
use multi_runtime::{
    Job, Lock, LockGuard, Padded, PoolThread, ThreadPool, contain, lag, spin_briefly, spin_until,
};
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

/// A worker that keeps up with a spawner takes cache lines from it for every task, or its core. So in
/// a group of many tasks, one that finds only a few lags a little, and next finds a batch.
const MANY_TASKS: usize = if cfg!(loom) { 0 } else { 256 };
const FEW_TASKS: usize = 16;
const LAG_SPINS: usize = 100;

type Waiting<T> = (Label, Task<T>);

/// Spawners add at the tail and workers take from the head, each under a lock of its own, so they
/// seldom meet. Whoever needs both locks takes the head's first.
#[repr(C)]
pub(crate) struct Queue<T> {
    tail: Padded<Lock<Tail<T>>>,
    head: Padded<Lock<Head<T>>>,
    capacity: Padded<Capacity>,
    roll: Roll,
}

struct Tail<T> {
    tasks: VecDeque<Waiting<T>>,
    /// Workers that have a task, or lag before they look for the next.
    running: usize,
    /// Workers on their way. With those that run, they are no more than the limit.
    requested: usize,
    /// Whether one of its workers has had to be woken, which takes tens of microseconds.
    has_woken: bool,
    standby: Standby,
    /// At most the roll's count, which is on a cache line that workers write.
    ended: usize,
}

/// An owner that spins in its last wait stands in for the next worker. Quick tasks then end
/// without a second thread, and others get theirs a few microseconds later. If the first worker
/// is still waking by then, the owner requests a second, so that the two wake side by side.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standby {
    Nobody,
    Owner,
    /// It has to make the request, once it stops spinning.
    OwnerOwes,
}

struct Head<T> {
    /// These came before those at the tail.
    tasks: VecDeque<Waiting<T>>,
    outcomes: Outcomes<T>,
    /// Nobody will take any more outcomes.
    detached: bool,
}

impl<T> Tail<T> {
    /// Says whether the caller must request a worker.
    fn claim_request(&mut self, capacity: &Capacity) -> bool {
        let must = self.running < capacity.limit && self.requested == 0;
        self.requested += usize::from(must);
        must
    }

    /// Says whether the caller must request a second worker, while the first is still waking.
    fn claim_second_request(&mut self, capacity: &Capacity) -> bool {
        let must = self.has_woken
            && (self.running, self.requested) == (0, 1)
            && self.tasks.len().min(capacity.limit) > 1;
        self.requested += usize::from(must);
        must
    }
}

impl<T> Head<T> {
    fn next(&mut self, tail: &mut Tail<T>) -> Option<Waiting<T>> {
        if self.tasks.is_empty() {
            mem::swap(&mut self.tasks, &mut tail.tasks);
        }
        self.tasks.pop_front()
    }
}

impl<T: Send> Queue<T> {
    pub fn new(config: &Config, queue: Option<usize>) -> Self {
        let tail = Tail {
            tasks: VecDeque::new(),
            running: 0,
            requested: 0,
            has_woken: false,
            standby: Standby::Nobody,
            ended: 0,
        };
        let head = Head {
            tasks: VecDeque::new(),
            outcomes: Outcomes::default(),
            detached: false,
        };
        Self {
            tail: Padded::new(Lock::new(tail)),
            head: Padded::new(Lock::new(head)),
            capacity: Padded::new(Capacity::new(config, queue)),
            roll: Roll::new(config),
        }
    }

    #[inline]
    pub fn roll(&self) -> &Roll {
        &self.roll
    }

    pub fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<T>) -> R) -> R {
        visit(&mut self.head.0.lock().outcomes)
    }

    /// Drops the outcomes so far, and has each later one dropped as its task ends.
    pub fn detach(&self) {
        self.head.0.lock().detached = true;
        drop(self.outcomes(mem::take));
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
        let (roll, capacity) = (&self.roll, &self.capacity.0);
        let mut overfill = false;
        let mut tail = loop {
            if roll.judge().context().is_cancelled() {
                let label = roll.admit(name);
                self.end_unrun(&label, || roll.judge().skipped(&label, task));
                return Ok(());
            }
            let mut tail = self.tail.0.lock();
            if roll.started() - tail.ended >= capacity.total {
                tail.ended = roll.ended();
            }
            if roll.started() - tail.ended < capacity.total || overfill {
                break tail;
            }
            drop(tail);
            if !wait {
                return Err(task);
            }
            overfill = capacity.wait(roll);
        };
        tail.tasks.push_back((roll.admit(name), erase(task)));
        let request = tail.claim_request(capacity);
        drop(tail);
        if request {
            self.request_worker();
        }
        Ok(())
    }

    /// Gets a worker for the waiting tasks, or fails them if the OS refuses it and none is on its way.
    fn request_worker(self: &Arc<Self>) {
        let job: Arc<dyn Job + '_> = self.clone();
        // SAFETY: only the lifetime changes. A worker may hold the queue after `T`'s borrows have
        // ended, but by then the owner has taken out every `T` that can hold one, or has leaked
        // its handle, so that none is ever dropped.
        let job: Arc<dyn Job + 'static> = unsafe { mem::transmute(job) };
        let error = match pool().submit(job) {
            // A model has no time in which a worker could fall asleep beforehand.
            Ok(woke) if woke || cfg!(loom) => return self.tail.0.lock().has_woken = true,
            Ok(_) => return,
            Err(error) => error,
        };
        let (mut head, mut tail) = (self.head.0.lock(), self.tail.0.lock());
        tail.requested -= 1;
        if tail.requested > 0 {
            return;
        }
        // Left in the queue, they could be waited for by those that run. They go all at once: a
        // spawn is quicker than a refusal, so a try for each would never catch up with a spawner.
        let refused = [mem::take(&mut head.tasks), mem::take(&mut tail.tasks)];
        drop((tail, head));
        // Only now, with no task depending on this thread, since a destructor may wait for any.
        for (label, task) in refused.into_iter().flatten() {
            self.refuse(&label, task, &error);
        }
    }

    #[cold]
    fn refuse(&self, label: &Label, task: Task<T>, error: &io::Error) {
        let advice =
            "the OS refused a thread; set a lower `limit`, or raise the limit on threads or memory";
        self.end_unrun(label, || {
            contain(|| drop(task));
            self.roll
                .judge()
                .failed(label, Failure::refused(advice, error))
        });
    }

    /// Stores the report of a task that is gone, and locks the head for [`end`](Self::end).
    #[inline(always)]
    fn store(&self, label: &Label, report: Report<T>) -> LockGuard<'_, Head<T>> {
        let mut head = self.head.0.lock();
        if head.detached {
            drop(head);
            contain(|| drop(report));
            return self.head.0.lock();
        }
        head.outcomes.store(label, report);
        head
    }

    /// Counts a task whose report has been stored. `is_last` says that its worker has no other.
    #[inline(always)]
    fn end(&self, head: LockGuard<'_, Head<T>>, label: &Label, is_last: bool) {
        // SAFETY: a label travels with its task, and comes here once that has been run or dropped.
        unsafe { self.roll.end(label) };
        drop(head);
        self.roll.announce(is_last);
    }

    /// Ends a task that no worker ran. `discard` drops it, which counts as part of the task: a
    /// destructor that uses the group must not wait for its own end.
    #[cold]
    fn end_unrun(&self, label: &Label, discard: impl FnOnce() -> Setback) {
        let report = Err(self.roll.enter(discard));
        self.end(self.store(label, report), label, true);
    }

    /// Takes the first task of a requested worker, and requests another if more wait.
    fn first_task(self: &Arc<Self>) -> Option<Waiting<T>> {
        let (mut head, mut tail) = (self.head.0.lock(), self.tail.0.lock());
        let first = head.next(&mut tail);
        tail.requested -= 1;
        tail.running += usize::from(first.is_some());
        self.request_next(head, tail);
        first
    }

    /// Requests a worker if tasks wait, or leaves that to the owner if it stands by.
    fn request_next(
        self: &Arc<Self>,
        head: LockGuard<'_, Head<T>>,
        mut tail: LockGuard<'_, Tail<T>>,
    ) {
        let more = !head.tasks.is_empty() || !tail.tasks.is_empty();
        if !more || !tail.claim_request(&self.capacity.0) {
            return;
        }
        if tail.standby == Standby::Owner {
            tail.standby = Standby::OwnerOwes;
            return;
        }
        drop((tail, head));
        self.request_worker();
    }

    /// Spins as the [`Standby`] while tasks are left, for a few microseconds.
    pub fn stand_by(self: &Arc<Self>) {
        let mut tail = self.tail.0.lock();
        if tail.standby != Standby::Nobody {
            return;
        }
        tail.standby = Standby::Owner;
        drop(tail);
        // Each look takes a cache line from the worker, so it pauses once for each task that is left.
        let mut pauses = 0_usize;
        spin_briefly(|| {
            pauses = match pauses {
                0 | 1 => self.roll.left(),
                _ => pauses - 1,
            };
            pauses == 0
        });
        let (head, mut tail) = (self.head.0.lock(), self.tail.0.lock());
        if mem::replace(&mut tail.standby, Standby::Nobody) == Standby::OwnerOwes {
            tail.requested -= 1;
            self.request_next(head, tail);
        } else if tail.claim_second_request(&self.capacity.0) {
            drop((tail, head));
            self.request_worker();
        }
    }

    /// Runs tasks until none waits, and says whether this worker is now the requested one.
    fn drain(&self, runner: &mut Runner<'_>, first: Waiting<T>, thread: &PoolThread) -> bool {
        let (mut next, mut stay) = (Some(first), false);
        let mut or_leave = |next: Option<_>, tail: &mut Tail<T>| {
            if next.is_none() {
                tail.running -= 1;
                stay = !self.roll.is_closed() && tail.claim_request(&self.capacity.0);
            }
            next
        };
        while let Some((label, task)) = next {
            thread.set_busy(true);
            let report = runner.run(&label, |context| task.run(context));
            // Before the task is counted as ended, after which its owner may exit.
            thread.set_busy(false);
            let (mut head, mut lags, mut keeps_seat) = (self.store(&label, report), false, false);
            next = head.tasks.pop_front().or_else(|| {
                let mut tail = self.tail.0.lock();
                let next = head.next(&mut tail);
                lags = head.tasks.len() < FEW_TASKS
                    && label.index > MANY_TASKS
                    && !self.roll.is_closed();
                // Unless it can be the requested one below the limit, it lags as a running worker.
                // Otherwise a new thread would be started to take its seat.
                keeps_seat = lags && (tail.requested > 0 || tail.running >= self.capacity.0.limit);
                if keeps_seat {
                    next
                } else {
                    or_leave(next, &mut tail)
                }
            });
            self.end(head, &label, next.is_none());
            if lags {
                lag(LAG_SPINS);
            }
            if keeps_seat && next.is_none() {
                let (mut head, mut tail) = (self.head.0.lock(), self.tail.0.lock());
                next = or_leave(head.next(&mut tail), &mut tail);
            }
        }
        stay
    }

    fn work(self: &Arc<Self>, thread: &PoolThread) {
        let roll = &self.roll;
        let mut runner = Runner::new(roll.judge());
        while let Some(first) = self.first_task()
            && self.drain(&mut runner, first, thread)
        {
            // The owner may be about to spawn again, and staying is cheaper than being called back.
            let seen = roll.started();
            spin_until(|| {
                roll.started() != seen || roll.is_closed() || !self.tail.0.lock().tasks.is_empty()
            });
        }
    }
}

impl<T: Send> Job for Queue<T> {
    fn run(self: Arc<Self>, thread: &PoolThread) {
        thread.set_busy(false);
        // The last hold on a group that its own task dropped drops users' values.
        contain(move || self.roll.enter(|| self.work(thread)));
    }
}
