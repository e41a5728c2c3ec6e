//! What must run in flat memory, as the allocator counts it.

use crate::support::*;
use multi_testkit::cases;
use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static LIVE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(
            LIVE.fetch_add(layout.size(), Relaxed) + layout.size(),
            Relaxed,
        );
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

#[track_caller]
fn assert_needs_under(bytes: usize, work: impl FnOnce()) {
    let before = LIVE.load(Relaxed);
    PEAK.store(before, Relaxed);
    work();
    let needed = PEAK.load(Relaxed) - before;
    assert!(needed < bytes, "it needed {needed} bytes");
}

fn a_million_children_of_one_root() {
    let root = Context::new();
    assert_needs_under(10_000, || (0..1_000_000).for_each(|_| drop(root.child())));
}

fn a_million_guards_on_one_root() {
    let root = Context::new();
    assert_needs_under(10_000, || {
        (0..1_000_000).for_each(|_| drop(root.on_cancel(|| ())))
    });
}

fn deadlines_and_joins_that_are_dropped_early() {
    let root = Context::new();
    let join = |_| {
        drop(Context::all([
            root.with_timeout(NEVER),
            Context::any([&root, &root]),
        ]))
    };
    assert_needs_under(50_000, || (0..50_000).for_each(join));
}

fn unit_tasks_under_a_limit() {
    assert_needs_under(1 << 20, || {
        let units = Threads::new()
            .limit(1)
            .scope(|g| (0..200_000).for_each(|_| g.spawn(|_| Ok(()))));
        assert_eq!(units.unwrap().len(), 200_000);
    });
}

fn values_that_are_taken_as_they_come() {
    let group = Threads::new().limit(2).group();
    assert_needs_under(200_000, || {
        for _ in 0..200 {
            (0..500).for_each(|value| group.spawn(move |_| Ok(value)));
            assert_eq!(group.completed().count(), 500);
        }
    });
}

pub fn cases() -> Vec<Case> {
    let cases = cases![
        a_million_children_of_one_root,
        a_million_guards_on_one_root,
        deadlines_and_joins_that_are_dropped_early,
        unit_tasks_under_a_limit,
        values_that_are_taken_as_they_come,
    ];
    patiently(cases)
}
