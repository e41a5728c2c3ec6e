//! Loom models of the protocols whose failure would be a hang or a use after free.

use super::task_count::TaskCount;
use super::{Capacity, Engine, Outcomes, Roll};
use crate::config::Config;
use crate::error::Label;
use crate::{Context, Group};
use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicUsize;
use loom::sync::atomic::Ordering::Relaxed;
use multi_runtime::{
    Job, LocalEvent, LocalWaitQueue, Lock, PoolThread, ThreadPool, model::explore,
};
use std::sync::Arc;
use std::time::Duration;

/// Jobs that all have to run at once.
#[derive(Default)]
struct Barrier {
    arrived: AtomicUsize,
    event: LocalEvent,
}

impl Barrier {
    fn wait(&self) {
        self.event
            .sleep_until(None, || self.arrived.load(Relaxed) == 2);
    }
}

impl Job for Barrier {
    fn run(self: Arc<Self>, _: &PoolThread) {
        self.arrived.fetch_add(1, Relaxed);
        self.event.notify();
        self.wait();
    }
}

#[test]
fn loom_two_jobs_get_a_worker_each() {
    explore(2, || {
        let pool: &ThreadPool = Box::leak(Box::default());
        let barrier = Arc::new(Barrier::default());
        pool.submit(barrier.clone()).unwrap();
        pool.submit(barrier.clone()).unwrap();
        barrier.wait();
    });
}

#[derive(Default)]
struct CountedJob(TaskCount);

impl Job for CountedJob {
    fn run(self: Arc<Self>, _: &PoolThread) {
        self.0.end();
        self.0.announce(true);
    }
}

#[test]
fn loom_a_job_is_not_lost_to_a_worker_that_falls_asleep_or_retires() {
    explore(3, || {
        let pool: &ThreadPool = Box::leak(Box::default());
        let job = Arc::new(CountedJob::default());
        for _ in 0..2 {
            job.0.admit();
            pool.submit(job.clone()).unwrap();
            job.0.all_ended.sleep_until(None, || job.0.left() == 0);
        }
    });
}

#[test]
fn loom_a_scope_is_left_only_after_its_tasks_and_theirs() {
    explore(3, || {
        let count = Arc::new(TaskCount::default());
        let borrowed = Arc::new([UnsafeCell::new(false), UnsafeCell::new(false)]);
        let task = |at: usize| {
            let (count, borrowed) = (Arc::clone(&count), Arc::clone(&borrowed));
            move || {
                // SAFETY: loom fails the model if this races.
                borrowed[at].with_mut(|written| unsafe { *written = true });
                count.end();
                count.announce(true);
            }
        };
        let (outer, inner, spawner) = (task(0), task(1), Arc::clone(&count));
        count.admit();
        multi_runtime::model::spawn(move || {
            spawner.admit();
            multi_runtime::model::spawn(inner);
            outer();
        });
        count.all_ended.sleep_until(None, || count.left() == 0);
        // SAFETY: as above.
        assert!(
            borrowed
                .iter()
                .all(|cell| cell.with(|written| unsafe { *written }))
        );
    });
}

/// A group whose tasks run nothing. The model ends them.
struct ManualGroup {
    roll: Roll,
    outcomes: Lock<Outcomes<()>>,
}

// SAFETY: it has one roll, and accepts no task.
unsafe impl Engine for ManualGroup {
    type Value = ();

    fn roll(&self) -> &Roll {
        &self.roll
    }

    unsafe fn start<F>(&self, _: Option<String>, task: F, _: bool) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<()> + Send,
    {
        Err(task)
    }

    fn outcomes<R>(&self, visit: impl FnOnce(&mut Outcomes<()>) -> R) -> R {
        visit(&mut self.outcomes.lock())
    }
}

impl ManualGroup {
    fn with_tasks(count: usize) -> Arc<Self> {
        let (roll, outcomes) = (Roll::new(&Config::default()), Lock::default());
        (0..count).for_each(|_| _ = roll.admit(None));
        Arc::new(Self { roll, outcomes })
    }

    fn end(&self, index: usize) {
        let label = Label::unnamed(index);
        self.outcomes.lock().store(&label, Ok(()));
        // SAFETY: each model ends a task that it has admitted, once.
        unsafe { self.roll.end(&label) };
        self.roll.announce(true);
    }

    /// Calls `wait` on two threads. If either never returns, loom reports a deadlock.
    fn add_two_waiters(self: &Arc<Self>, wait: fn(&Self)) {
        for group in [Arc::clone(self), Arc::clone(self)] {
            multi_runtime::model::spawn(move || wait(&group));
        }
    }
}

#[test]
fn loom_two_free_places_reach_two_spawners() {
    explore(2, || {
        let group = ManualGroup::with_tasks(2);
        // Loom does not see the ordering that a `OnceLock` gives.
        group.roll.count.spawners.get_or_init(Arc::default);
        group.add_two_waiters(|group| {
            Capacity { limit: 2, total: 2 }.wait(&group.roll);
            group.roll.admit(None);
        });
        group.end(0);
        group.end(1);
    });
}

#[test]
fn loom_two_outcomes_reach_two_readers() {
    explore(2, || {
        let group = ManualGroup::with_tasks(3);
        group.add_two_waiters(|group| assert!(group.completed().next().is_some()));
        group.end(0);
        group.end(1);
    });
}

#[test]
fn loom_the_end_of_the_last_task_reaches_every_reader() {
    explore(2, || {
        let group = ManualGroup::with_tasks(1);
        group.add_two_waiters(|group| _ = group.completed().next());
        group.end(0);
    });
}

/// As a map's workers do. No pause ends by itself in a model, so the notifications are fenced.
#[test]
fn loom_two_items_reach_two_idle_workers() {
    explore(3, || {
        let shared = Arc::new((Lock::new(Vec::new()), LocalWaitQueue::default()));
        for shared in [Arc::clone(&shared), Arc::clone(&shared)] {
            multi_runtime::model::spawn(move || {
                let (items, queue) = &*shared;
                queue.sleep_unfenced(Duration::ZERO, || items.lock().pop().is_some());
            });
        }
        let (items, queue) = &*shared;
        items.lock().extend([1, 2]);
        queue.notify();
    });
}
