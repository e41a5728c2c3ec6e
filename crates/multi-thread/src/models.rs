//! Loom models of whole scopes: the queue, the pool and the wait are the code that ships.

use crate::prelude::*;
use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};
use multi_runtime::{LocalEvent, model::explore};

/// Something that a task borrows. Loom fails the model if two uses of it are not ordered.
#[derive(Default)]
struct Borrowed(UnsafeCell<usize>);

// SAFETY: loom runs one thread at a time, and panics before a racing access.
unsafe impl Sync for Borrowed {}

impl Borrowed {
    fn bump(&self) -> usize {
        // SAFETY: as for `Sync`.
        self.0.with_mut(|count| unsafe {
            *count += 1;
            *count
        })
    }
}

#[test]
fn loom_a_scope_is_left_only_after_a_task_that_a_task_has_spawned() {
    explore(3, || {
        let [outer, inner] = &<[Borrowed; 2]>::default();
        let values = Threads::new().scope(|g| {
            g.spawn(move |_| {
                g.spawn(move |_| Ok(inner.bump()));
                Ok(outer.bump())
            });
        });
        assert_eq!((outer.bump(), inner.bump()), (2, 2));
        assert_eq!(values.unwrap(), [1, 1]);
    });
}

#[test]
fn loom_a_task_gets_a_worker_while_an_earlier_one_waits_for_it() {
    explore(3, || {
        let (ran, event) = (AtomicBool::new(false), LocalEvent::default());
        let values = Threads::new().scope(|g| {
            g.spawn(|_| Ok(event.sleep_until(None, || ran.load(Relaxed))));
            g.spawn(|_| {
                ran.store(true, Relaxed);
                event.notify();
                Ok(true)
            });
        });
        assert_eq!(values.unwrap(), [true, true]);
    });
}

#[test]
fn loom_at_a_limit_of_one_tasks_take_turns_and_none_is_lost() {
    explore(3, || {
        let turns = Borrowed::default();
        let backend = Threads::new().limit(1);
        let values = backend.scope(|g| (0..2).for_each(|_| g.spawn(|_| Ok(turns.bump()))));
        assert_eq!((values.unwrap(), turns.bump()), (vec![1, 2], 3));
    });
}
