//! Loom models of the two protocols whose failure would be a hang or a use after free.

use super::task_count::{TaskCount, Want};
use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicUsize;
use loom::sync::atomic::Ordering::Relaxed;
use multi_runtime::{Job, LocalEvent, PoolThread, ThreadPool, model::explore};
use std::sync::Arc;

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
            job.0
                .event(Want::Idle)
                .sleep_until(None, || job.0.left() == 0);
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
        count
            .event(Want::Idle)
            .sleep_until(None, || count.left() == 0);
        // SAFETY: as above.
        assert!(
            borrowed
                .iter()
                .all(|cell| cell.with(|written| unsafe { *written }))
        );
    });
}
