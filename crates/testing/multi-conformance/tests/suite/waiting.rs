//! Waiting with a time limit, and for several things at once.

use crate::support::*;

fn polling_wait_timeout_does_not_disturb_the_task(backend: impl Subject) {
    let (group, go) = (backend.group(), shared::<Flag>());
    group.spawn(move |context| {
        go.wait();
        Ok(context.check().map(|()| 7)?)
    });
    for _ in 0..20 {
        let start = Instant::now();
        assert!(group.wait_timeout(Duration::from_millis(1)).is_err());
        assert!(start.elapsed() >= Duration::from_millis(1));
    }
    go.set();
    while group.wait_timeout(Duration::from_millis(1)).is_err() {}
    assert_eq!(group.wait().unwrap(), [7]);
}

fn wait_timeout_names_the_late_tasks(backend: impl Subject) {
    let (group, go) = (backend.group(), shared());
    group.spawn_named("quick", |_| Ok(0));
    group.spawn_named("slow", held(go, 1));
    group.spawn(held(go, 2));
    group.completed().next();
    let late = group.wait_timeout(Duration::ZERO).unwrap_err();
    go.set();
    let check = Check::new();
    check.equal(Vec::from_iter(late.indexes()), [1, 2]);
    check.equal(Vec::from_iter(late.names()), ["slow"]);
    check.equal(late.to_string(), "still running: task 1 \"slow\", task 2");
}

fn wait_timeout_is_ok_when_tasks_have_failed_or_there_are_none(backend: impl Subject) {
    let group = backend.group();
    group.wait_timeout(Duration::ZERO).unwrap();
    group.spawn(|_| bail!("no"));
    group.wait_timeout(NEVER).unwrap();
    assert_eq!(group.wait().unwrap_err().len(), 1);
}

fn done_ends_with_the_last_task_although_nobody_waits(backend: impl Subject) {
    let (group, go) = (backend.group(), shared());
    assert!(group.done().is_cancelled());
    group.spawn(|_| Ok(0));
    group.spawn(held(go, 1));
    let done = group.done();
    assert!(done.sleep(MOMENT).is_ok());
    go.set();
    done.wait();
    group.wait_timeout(Duration::ZERO).unwrap();
    assert!(!group.context().is_cancelled());
    assert_eq!(group.wait().unwrap(), [0, 1]);
}

fn done_is_fresh_for_each_round_of_tasks(backend: impl Subject) {
    let (group, runs) = (backend.group(), shared::<Counter>());
    for round in 1..=200 {
        group.spawn(move |_| Ok(runs.increment()));
        group.done().wait();
        assert_eq!(runs.get(), round);
    }
}

fn neither_cancelling_the_group_nor_one_done_ends_another_done(backend: impl Subject) {
    let (group, running, go) = (backend.group(), shared::<Flag>(), shared::<Flag>());
    group.spawn(move |_| {
        running.set();
        go.wait();
        Ok(0)
    });
    running.wait();
    let done = group.done();
    group.done().cancel();
    group.context().cancel();
    let early = done.is_cancelled();
    go.set();
    done.wait();
    assert!(!early);
}

fn any_and_all_wait_for_several_groups_or_a_time_limit(backend: impl Subject) {
    let (quick, slow, go) = (backend.group(), backend.group(), shared());
    quick.spawn(|_| Ok(0));
    slow.spawn(held(go, 1));
    let both = Context::all([quick.done(), slow.done()]);
    Context::any([quick.done(), slow.done()]).wait();
    let in_time = both.sleep(MOMENT).is_err();
    go.set();
    both.wait();
    assert!(!in_time);
    slow.wait_timeout(Duration::ZERO).unwrap();
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        polling_wait_timeout_does_not_disturb_the_task,
        wait_timeout_names_the_late_tasks,
        wait_timeout_is_ok_when_tasks_have_failed_or_there_are_none,
        done_ends_with_the_last_task_although_nobody_waits,
        done_is_fresh_for_each_round_of_tasks,
        neither_cancelling_the_group_nor_one_done_ends_another_done,
        any_and_all_wait_for_several_groups_or_a_time_limit,
    ]
}
