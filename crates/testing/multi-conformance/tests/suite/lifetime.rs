//! Promise 1: nothing outlives its group.

use crate::support::*;
use multi_core::catch;

/// Once cancelled it takes a while to end, so a group that does not wait is caught.
fn linger(
    running: &'static Counter,
    ended: &'static Flag,
) -> impl Fn(&Context) -> anyhow::Result<usize> {
    move |context| {
        running.increment();
        context.wait();
        std::thread::sleep(MOMENT);
        ended.set();
        Ok(0)
    }
}

fn a_scope_lends_its_callers_data(backend: impl Subject) {
    let data: Vec<usize> = (0..5000).collect();
    let sums = backend.limit(4).until(Until::FirstError).scope(|g| {
        for chunk in data.chunks(1024) {
            g.spawn(move |_| Ok(chunk.iter().sum()));
        }
    });
    assert_eq!(sums.unwrap().iter().sum::<usize>(), 4999 * 5000 / 2);
}

fn captures_are_dropped_before_wait_returns(backend: impl Subject) {
    // An `Arc` counts in this process alone, so a forked child's copy does not show.
    let capture = std::sync::Arc::new(1);
    for _ in 0..10 {
        let group = backend.group();
        for _ in 0..4 {
            let capture = capture.clone();
            group.spawn(move |_| Ok(*capture));
        }
        group.wait().unwrap();
        assert_eq!(std::sync::Arc::strong_count(&capture), 1);
    }
}

fn a_capture_is_not_dropped_while_its_task_runs(backend: impl Subject) {
    let (drops, running, go) = (shared(), shared::<Flag>(), shared::<Flag>());
    let (group, capture) = (backend.group(), Tracked(drops));
    group.spawn(move |_| {
        let _capture = capture;
        running.set();
        go.wait();
        Ok(drops.get())
    });
    running.wait();
    go.set();
    assert_eq!(group.wait().unwrap(), [0]);
}

fn a_skipped_task_is_dropped_once(backend: impl Subject) {
    let drops = shared();
    let result = backend.scope(|g| {
        g.context().cancel();
        let capture = Tracked(drops);
        g.spawn(move |_| Ok(size_of_val(&capture)));
    });
    assert_eq!((result.unwrap_err().cancelled(), drops.get()), (1, 1));
}

fn dropping_a_group_cancels_and_waits(backend: impl Subject) {
    let (running, ended) = (shared(), shared());
    let group = backend.group();
    group.spawn(linger(running, ended));
    running.wait_for(1);
    drop(group);
    assert!(ended.is_set());
}

fn a_panic_in_the_body_cancels_waits_and_goes_on(backend: impl Subject) {
    let (running, ended) = (shared(), shared());
    let result = catch(|| {
        backend.scope(|g| {
            g.spawn(linger(running, ended));
            running.wait_for(1);
            panic!("in the body");
        })
    });
    let check = Check::new();
    check.is_true(ended.is_set());
    check.err(&result, "panicked: in the body");
}

fn an_error_in_the_body_cancels_waits_and_is_reported(backend: impl Subject) {
    let (running, ended) = (shared(), shared());
    let result = backend.try_scope(|g| {
        g.spawn(linger(running, ended));
        g.spawn(count_and_give_up(running));
        running.wait_for(2);
        bail!(Code(7))
    });
    let (check, errors) = (Check::new(), result.unwrap_err());
    check.is_true(ended.is_set());
    check.equal(errors.to_string(), "code 7");
    check.equal(
        (errors.first().index(), errors.cancelled()),
        (usize::MAX, 1),
    );
    check.is_true(errors.contains(&Code(7)));
}

fn an_empty_group_is_ok(backend: impl Subject) {
    let check = Check::new();
    check.equal(check.ok(backend.group().wait()), []);
    check.equal(check.ok(backend.scope(|_| {})), []);
    check.equal(check.ok(backend.try_scope(|_| Ok(()))), []);
}

fn groups_of_one_backend_are_independent(backend: impl Subject) {
    let (first, second, go) = (backend.group(), backend.group(), shared::<Flag>());
    first.spawn(give_up);
    second.spawn(move |context| {
        go.wait();
        context.check()?;
        Ok(2)
    });
    drop(first);
    go.set();
    assert_eq!(second.wait().unwrap(), [2]);
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        a_scope_lends_its_callers_data,
        captures_are_dropped_before_wait_returns,
        a_capture_is_not_dropped_while_its_task_runs,
        a_skipped_task_is_dropped_once,
        dropping_a_group_cancels_and_waits,
        a_panic_in_the_body_cancels_waits_and_goes_on,
        an_error_in_the_body_cancels_waits_and_is_reported,
        an_empty_group_is_ok,
        groups_of_one_backend_are_independent,
    ]
}
