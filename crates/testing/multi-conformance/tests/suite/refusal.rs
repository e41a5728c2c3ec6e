//! When the OS refuses a thread or a process, the result is an error: no abort, and no hang.

use crate::support::*;
use multi_testkit::NoNewThreads;
use std::io;

fn a_refused_task_is_not_started_and_carries_the_os_error(backend: impl Subject) {
    let (_refusing, drops) = (NoNewThreads::begin(), shared());
    let result = backend.scope(|g| {
        for _ in 0..3 {
            let capture = Tracked(drops);
            g.spawn(move |_| Ok(size_of_val(&capture)));
        }
    });
    let (check, errors) = (Check::new(), result.unwrap_err());
    check.equal(kinds(&errors), [ErrorKind::NotStarted; 3]);
    check.equal(
        errors.find().and_then(io::Error::raw_os_error),
        Some(libc::EAGAIN),
    );
    check.equal(drops.get(), 3);
}

fn running_tasks_are_unharmed_and_later_ones_start_again(backend: impl Subject) {
    let (group, running, go) = (backend.group(), shared::<Flag>(), shared::<Flag>());
    group.spawn(move |_| {
        running.set();
        go.wait();
        Ok(0)
    });
    running.wait();
    let refusing = NoNewThreads::begin();
    group.spawn(|_| Ok(1));
    let refused = group.completed().next().unwrap();
    drop(refusing);
    group.spawn(|_| Ok(2));
    go.set();
    assert_eq!(
        (refused.index, brief(refused.result)),
        (1, Err(ErrorKind::NotStarted))
    );
    assert_eq!(group.wait().unwrap(), [0, 2]);
}

fn a_refusal_counts_as_an_error_for_until(backend: impl Subject) {
    let _refusing = NoNewThreads::begin();
    let result = backend
        .limit(1)
        .until(Until::FirstError)
        .scope(|g| (0..5).for_each(|_| g.spawn(give_up)));
    let errors = result.unwrap_err();
    assert_eq!(
        (kinds(&errors), errors.cancelled()),
        (vec![ErrorKind::NotStarted], 4)
    );
}

fn every_way_of_waiting_ends_when_refusals_begin_midway(backend: impl Subject) {
    let (group, go) = (backend.limit(2).group(), shared());
    (0..2).for_each(|index| group.spawn(held(go, index)));
    let _refusing = NoNewThreads::begin();
    assert!(group.wait_timeout(MOMENT).is_err());
    go.set();
    (2..10).for_each(|index| group.spawn(move |_| Ok(index)));
    group.done().wait();
    let outcomes: Vec<_> = group.completed().collect();
    assert_eq!(outcomes.len(), 10);
    for Outcome { index, result, .. } in outcomes {
        assert!([Ok(index), Err(ErrorKind::NotStarted)].contains(&brief(result)));
    }
}

fn a_map_without_workers_fails_every_item(backend: impl Subject) {
    let _refusing = NoNewThreads::begin();
    let results = backend.limit(4).map(0..100, |_, item| Ok(item));
    let code = results[0]
        .as_ref()
        .unwrap_err()
        .downcast_ref()
        .and_then(io::Error::raw_os_error);
    assert_eq!(code, Some(libc::EAGAIN));
    Check::new().err(&results[99], "the OS refused");
    assert_eq!(briefs(results), [Err(ErrorKind::NotStarted); 100]);
}

fn a_refusal_ends_an_endless_map_under_first_error(backend: impl Subject) {
    let _refusing = NoNewThreads::begin();
    let results = backend
        .until(Until::FirstError)
        .map(0.., |_, item| Ok(item));
    assert_eq!(briefs(results)[0], Err(ErrorKind::NotStarted));
}

fn a_deadline_that_cannot_be_kept_is_an_error(backend: impl Subject) {
    let _refusing = NoNewThreads::begin();
    let result = backend.timeout(NEVER).scope(|g| g.spawn(give_up));
    Check::new().err(&result, "the OS refused");
}

/// Refusals begin once the first item runs, and that item lasts until they have been met.
fn a_map_goes_on_with_the_worker_that_it_has(backend: impl Threaded) {
    for streams in [false, true] {
        let (running, go, mut refusing) = (Flag::new(), Flag::new(), None);
        let items = (0..2000).inspect(|&item| match item {
            1 => refusing = Some((running.wait(), NoNewThreads::begin())),
            30 => go.set(),
            _ => {}
        });
        let task = |_: &Context, item| {
            running.set();
            go.wait();
            Ok(item)
        };
        let backend = backend.clone().limit(8);
        let results = match streams {
            true => backend.stream(items, task, |done| done.map(|it| it.result).collect()),
            false => backend.map(items, task),
        };
        assert!(results.into_iter().map(Result::unwrap).eq(0..2000));
    }
}

fn a_map_gets_its_workers_once_the_refusals_end(backend: impl Threaded) {
    let (running, mut refusing) = (Counter::new(), None);
    let items = (0..5).inspect(|&item| match item {
        1 => refusing = Some((running.wait_for(1), NoNewThreads::begin())),
        4 => refusing = None,
        _ => {}
    });
    let results = backend.limit(4).map(items, |_, item| {
        running.increment();
        running.wait_for(4);
        Ok(item)
    });
    assert_eq!(briefs(results), [0, 1, 2, 3, 4].map(Ok));
}

fn a_stream_that_gets_no_thread_or_process_says_so(backend: impl Subject) {
    let _refusing = NoNewThreads::begin();
    let results = backend.stream(
        0..3,
        |_, item| Ok(item),
        |done| Vec::from_iter(done.map(|it| it.result)),
    );
    Check::new().err(&results[0], "the OS refused");
    assert!(
        briefs(results)
            .iter()
            .all(|it| *it == Err(ErrorKind::NotStarted))
    );
}

fn an_input_may_wait_for_a_refused_item_to_be_dropped(backend: impl Subject) {
    let (_refusing, permit) = (NoNewThreads::begin(), std::sync::Arc::new(()));
    let items = (0..5).map(|_| {
        eventually("the last item is dropped", || {
            std::sync::Arc::strong_count(&permit) == 1
        });
        permit.clone()
    });
    let results = backend.limit(1).map(items, |_, _| Ok(0));
    assert_eq!(briefs(results), [Err(ErrorKind::NotStarted); 5]);
}

pub fn cases() -> Vec<Case> {
    let mut cases = on_every_backend![
        a_stream_that_gets_no_thread_or_process_says_so,
        a_refused_task_is_not_started_and_carries_the_os_error,
        running_tasks_are_unharmed_and_later_ones_start_again,
        a_refusal_counts_as_an_error_for_until,
        every_way_of_waiting_ends_when_refusals_begin_midway,
        a_map_without_workers_fails_every_item,
        a_refusal_ends_an_endless_map_under_first_error,
        a_deadline_that_cannot_be_kept_is_an_error,
    ];
    cases.extend(on_thread_backends![
        a_map_goes_on_with_the_worker_that_it_has,
        an_input_may_wait_for_a_refused_item_to_be_dropped,
        a_map_gets_its_workers_once_the_refusals_end,
    ]);
    cases
}
