//! `map` and `map_each`: rules, deadlines, cancellation and panics of the caller's code.

use crate::support::*;
use ErrorKind::{Cancelled, Failed, TimedOut};
use multi_core::catch;

fn first_error_skips_the_remaining_items(backend: impl Subject) {
    let runs = Counter::new();
    let results = backend
        .limit(1)
        .until(Until::FirstError)
        .map(0..10_000, |_, item| {
            runs.increment();
            if item == 5000 {
                bail!(Code(item))
            } else {
                Ok(item)
            }
        });
    let check = Check::new();
    check.err(&results[9999], "task 9999: cancelled: task 5000: code 5000");
    let results = briefs(results);
    check.equal(
        &results[4999..5002],
        [Ok(4999), Err(Failed), Err(Cancelled)],
    );
    check.equal((results.len(), runs.get()), (10_000, 5001));
}

fn a_quorum_counts_items(backend: impl Subject) {
    let backend = backend.limit(1).until(Until::Quorum {
        successes: 2,
        allowed_errors: 1,
    });
    let results = backend.map(
        0..5,
        |_, item| if item == 1 { bail!("no") } else { Ok(item) },
    );
    assert_eq!(
        briefs(results),
        [Ok(0), Err(Failed), Ok(2), Err(Cancelled), Err(Cancelled)]
    );
}

fn first_success_cancels_the_items_that_run(backend: impl Subject) {
    let running = shared();
    let results = backend
        .limit(3)
        .until(Until::FirstSuccess)
        .map(0..3, |context, item| {
            if item < 2 {
                return count_and_give_up(running)(context);
            }
            running.wait_for(2);
            Ok(item)
        });
    assert_eq!(briefs(results), [Err(Cancelled), Err(Cancelled), Ok(2)]);
}

fn a_task_timeout_is_each_items_own(backend: impl Subject) {
    let start = Instant::now();
    let backend = backend.limit(1).task_timeout(MOMENT);
    let results = backend.map(0..4, |context, item| {
        if item % 2 == 0 {
            give_up(context)
        } else {
            Ok(item)
        }
    });
    assert_eq!(
        briefs(results),
        [Err(TimedOut), Ok(1), Err(TimedOut), Ok(3)]
    );
    assert!(start.elapsed() >= 2 * MOMENT);
}

fn an_item_that_cancels_its_context_does_not_touch_the_next(backend: impl Subject) {
    let results = backend.limit(1).map(0..3, |context, item| {
        context.check()?;
        context.cancel();
        Ok(item)
    });
    assert_eq!(briefs(results), [Ok(0), Ok(1), Ok(2)]);
}

fn a_timeout_still_gives_a_result_for_every_item(backend: impl Subject) {
    let results = briefs(
        backend
            .limit(2)
            .timeout(MOMENT)
            .map(0..100, |context, _| give_up(context)),
    );
    let count = |kind| results.iter().filter(|&&it| it == Err(kind)).count();
    assert!(
        count(TimedOut) <= 2 && count(TimedOut) + count(Cancelled) == 100,
        "{results:?}"
    );
}

fn under_a_cancelled_parent_every_item_is_skipped(backend: impl Subject) {
    let parent = Context::new();
    parent.cancel();
    let backend = backend.parent(&parent);
    assert_eq!(
        briefs(backend.map(0..3, |_, item| Ok(item))),
        [Err(Cancelled); 3]
    );
    assert!(backend.map(0.., |_, item| Ok(item)).is_empty());
}

fn an_endless_input_ends_with_a_cancellation_and_each_item_read_is_reported(backend: impl Subject) {
    let (parent, mut read, mut seen) = (Context::new(), 0, Vec::new());
    let items = (0..).inspect(|_| read += 1);
    backend.parent(&parent).map_each(
        items,
        |_, item| Ok(item),
        |outcome| {
            seen.push(outcome.index);
            if seen.len() == 1000 {
                parent.cancel();
            }
        },
    );
    seen.sort_unstable();
    assert!(seen.into_iter().eq(0..read));
}

fn an_endless_search_ends_at_its_first_success(backend: impl Subject) {
    let search = |_: &Context, item| {
        if item == 300 {
            Ok(item)
        } else {
            bail!("not it")
        }
    };
    let results = backend.until(Until::FirstSuccess).map(0.., search);
    assert_eq!(Vec::from_iter(results.into_iter().flatten()), [300]);
}

/// An item that takes a while to end once it is cancelled.
fn linger(context: &Context, running: &Counter) -> anyhow::Result<usize> {
    running.increment();
    context.wait();
    std::thread::sleep(MOMENT);
    Ok(running.decrement())
}

fn a_panic_in_the_iterator_ends_the_workers_and_goes_on(backend: impl Subject) {
    let running = Counter::new();
    let items = (0..5).inspect(|&item| assert!(item < 3, "in the iterator"));
    let result = catch(|| {
        backend
            .limit(2)
            .map(items, |context, _| linger(context, &running))
    });
    let check = Check::new();
    check.equal(running.get(), 0);
    check.err(&result, "in the iterator");
}

fn a_panic_in_each_ends_the_workers_and_drops_every_item(backend: impl Subject) {
    let (running, capture) = (Counter::new(), std::sync::Arc::new(()));
    let items = (0..100).map(|item| (item, capture.clone()));
    let work = |context: &Context, (item, _)| {
        if item == 0 {
            running.wait_for(1);
            Ok(0)
        } else {
            linger(context, &running)
        }
    };
    let result = catch(|| {
        backend
            .limit(2)
            .map_each(items, work, |_| panic!("in each"));
    });
    let check = Check::new();
    check.equal(
        (running.get(), std::sync::Arc::strong_count(&capture)),
        (0, 1),
    );
    check.err(&result, "in each");
}

fn after_a_panic_values_are_dropped_for_the_tasks_that_wait_for_them() {
    const LAST: usize = 5000;
    let (permit, started) = (std::sync::Arc::new(()), Counter::new());
    let items = (0..).inspect(|&item| {
        if item > LAST {
            started.wait_for(1);
            panic!("in the input");
        }
    });
    let work = |_: &Context, item| {
        if item == LAST {
            started.increment();
            // Unlike `eventually`, this cannot end in a panic that the map would swallow.
            while std::sync::Arc::strong_count(&permit) > 1 {
                std::thread::yield_now();
            }
        }
        Ok(permit.clone())
    };
    let result = catch(|| {
        Threads::new()
            .limit(1)
            .read_ahead(2 * LAST)
            .map_each(items, work, drop)
    });
    Check::new().err(&result, "in the input");
}

fn after_a_panic_the_input_is_dropped_only_once_its_tasks_are_cancelled() {
    struct WaitsOnDrop<'a>(&'a Counter);
    impl Drop for WaitsOnDrop<'_> {
        fn drop(&mut self) {
            self.0.wait_for(1);
        }
    }
    let (started, ended) = (&Counter::new(), &Counter::new());
    let guard = WaitsOnDrop(ended);
    let items = (0..).inspect(move |&item| {
        let _held = &guard;
        if item > 0 {
            started.wait_for(1);
            panic!("in the input");
        }
    });
    let work = |context: &Context, _| {
        started.increment();
        context.wait();
        ended.increment();
        Ok(())
    };
    let result = catch(|| Threads::new().map_each(items, work, drop));
    Check::new().err(&result, "in the input");
}

pub fn cases() -> Vec<Case> {
    let mut cases = on_every_backend![
        first_error_skips_the_remaining_items,
        a_quorum_counts_items,
        first_success_cancels_the_items_that_run,
        a_task_timeout_is_each_items_own,
        an_item_that_cancels_its_context_does_not_touch_the_next,
        a_timeout_still_gives_a_result_for_every_item,
        under_a_cancelled_parent_every_item_is_skipped,
        an_endless_input_ends_with_a_cancellation_and_each_item_read_is_reported,
        an_endless_search_ends_at_its_first_success,
        a_panic_in_the_iterator_ends_the_workers_and_goes_on,
        a_panic_in_each_ends_the_workers_and_drops_every_item,
    ];
    cases.extend(multi_testkit::cases![
        after_a_panic_values_are_dropped_for_the_tasks_that_wait_for_them,
        after_a_panic_the_input_is_dropped_only_once_its_tasks_are_cancelled,
    ]);
    cases
}
