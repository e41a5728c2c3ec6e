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

fn groups_that_are_each_detached_from_a_task_of_the_last() {
    fn detach(left: usize, parent: Option<&Context>, drops: &'static Counter) {
        let backend = parent.map_or_else(Threads::new, |it| Threads::new().parent(it));
        let (group, nested) = (backend.group(), parent.is_some());
        group.spawn(move |context| {
            if left > 1 {
                detach(left - 1, nested.then_some(context), drops);
            }
            Ok(Tracked(drops))
        });
        group.detach();
    }
    for parent in [None, Some(&Context::new())] {
        let drops = shared();
        assert_needs_under(200_000, || {
            detach(50_000, parent, drops);
            (1..=50).for_each(|thousands| drops.wait_for(thousands * 1000));
        });
    }
}

fn a_line_of_contexts_of_which_only_the_ends_are_held() {
    let root = Context::new();
    let mut leaf = root.child();
    assert_needs_under(100_000, || (0..200_000).for_each(|_| leaf = leaf.child()));
    root.cancel();
    assert!(leaf.is_cancelled());
}

pub fn cases() -> Vec<Case> {
    let cases = cases![
        a_million_children_of_one_root,
        a_million_guards_on_one_root,
        deadlines_and_joins_that_are_dropped_early,
        groups_that_are_each_detached_from_a_task_of_the_last,
        a_line_of_contexts_of_which_only_the_ends_are_held,
        unit_tasks_under_a_limit,
        values_that_are_taken_as_they_come,
    ];
    patiently(cases)
}
