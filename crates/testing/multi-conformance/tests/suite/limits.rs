//! Promises 3 and 4: no hidden cap, and `limit`.

use crate::support::*;
use multi_core::catch;

fn a_thousand_tasks_meet_at_one_barrier(backend: impl Subject) {
    let barrier = Barrier::new(1000);
    let values = backend.scope(|g| {
        for _ in 0..1000 {
            g.spawn(|_| {
                barrier.wait();
                Ok(1)
            });
        }
    });
    assert_eq!(values.unwrap().len(), 1000);
}

fn a_waiting_caller_runs_no_task_itself(backend: impl Subject) {
    thread_local!(static RAN_HERE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    let mark = || {
        RAN_HERE.set(true);
        Ok(0)
    };
    let backend = backend.limit(1).without_queue();
    backend
        .scope(|g| (0..20).for_each(|_| g.spawn(|_| mark())))
        .unwrap();
    assert!(backend.map(0..20, |_, _| mark()).iter().all(Result::is_ok));
    assert!(!RAN_HERE.get());
}

fn a_limit_is_reached_and_never_passed(backend: impl Subject) {
    for limit in [1, 2, 5] {
        let (gauge, barrier) = (Gauge::default(), Barrier::new(limit));
        let values = backend.clone().limit(limit).scope(|g| {
            for _ in 0..limit * 6 {
                g.spawn(|_| {
                    gauge.during(|| barrier.wait());
                    Ok(0)
                });
            }
        });
        assert_eq!(
            (values.unwrap().len(), gauge.peak.get()),
            (limit * 6, limit)
        );
    }
}

fn with_a_limit_of_one_tasks_run_in_spawn_order(backend: impl Subject) {
    let turn = Counter::new();
    let values = backend
        .limit(1)
        .scope(|g| (0..50).for_each(|_| g.spawn(|_| Ok(turn.increment()))));
    assert_eq!(values.unwrap(), Vec::from_iter(1..=50));
}

fn spawn_blocks_at_the_limit(backend: impl Subject) {
    let (group, ended) = (backend.limit(1).without_queue().group(), shared::<Flag>());
    group.spawn(move |_| {
        std::thread::sleep(MOMENT);
        ended.set();
        Ok(0)
    });
    group.spawn(|_| Ok(1));
    assert!(ended.is_set());
    assert_eq!(group.wait().unwrap(), [0, 1]);
}

fn try_spawn_hands_the_task_back_when_the_group_is_full(backend: impl Subject) {
    let (group, go) = (backend.limit(2).without_queue().group(), shared());
    assert!(group.try_spawn(held(go, 0)).is_ok());
    assert!(group.try_spawn(held(go, 1)).is_ok());
    let Err(task) = group.try_spawn(|_| Ok(2)) else {
        panic!("the group took a third task")
    };
    go.set();
    group.spawn(task);
    let mut seen: Vec<_> = group
        .completed()
        .map(|it| (it.index, it.result.unwrap()))
        .collect();
    seen.sort_unstable();
    assert_eq!(seen, [(0, 0), (1, 1), (2, 2)]);
}

fn try_spawn_finds_room_again_although_nobody_waits(backend: impl Subject) {
    let group = backend.limit(1).without_queue().group();
    for index in 0..5 {
        eventually("room", || group.try_spawn(move |_| Ok(index)).is_ok());
    }
    assert_eq!(group.wait().unwrap(), [0, 1, 2, 3, 4]);
}

fn a_place_is_free_once_its_outcome_has_been_taken(backend: impl Subject) {
    let group = backend.limit(1).without_queue().group();
    for round in 0..100 {
        assert!(group.try_spawn(|_| Ok(0)).is_ok(), "round {round}");
        group.completed().next().unwrap();
    }
}

fn a_cancellation_frees_a_blocked_spawn(backend: impl Subject) {
    let (root, running, go) = (Context::new(), shared::<Flag>(), shared::<Flag>());
    let group = backend.parent(&root).limit(1).without_queue().group();
    group.spawn(move |_| {
        running.set();
        go.wait();
        Ok(0)
    });
    running.wait();
    let alarm = Context::new().with_timeout(MOMENT);
    let _guard = alarm.on_cancel(move || root.cancel());
    group.spawn(|_| Ok(1));
    go.set();
    assert_eq!(group.wait().unwrap_err().cancelled(), 1);
}

fn a_limit_of_zero_panics_with_a_message(backend: impl Subject) {
    Check::new().err(
        &catch(|| backend.limit(0)),
        "limit(0) would never run a task",
    );
}

fn the_largest_limit_is_no_limit(backend: impl Subject) {
    let (check, backend) = (Check::new(), backend.limit(usize::MAX));
    check.equal(check.ok(backend.scope(|g| g.spawn(|_| Ok(1)))), [1]);
    check.equal(
        briefs(backend.map(0..3, |_, item| Ok(item))),
        [Ok(0), Ok(1), Ok(2)],
    );
}

pub fn cases() -> Vec<Case> {
    let mut cases = patiently(on_every_backend![a_thousand_tasks_meet_at_one_barrier]);
    cases.extend(on_every_backend![
        a_waiting_caller_runs_no_task_itself,
        a_limit_is_reached_and_never_passed,
        with_a_limit_of_one_tasks_run_in_spawn_order,
        spawn_blocks_at_the_limit,
        try_spawn_hands_the_task_back_when_the_group_is_full,
        try_spawn_finds_room_again_although_nobody_waits,
        a_place_is_free_once_its_outcome_has_been_taken,
        a_cancellation_frees_a_blocked_spawn,
        a_limit_of_zero_panics_with_a_message,
        the_largest_limit_is_no_limit,
    ]);
    cases
}
