//! Promise 7: `timeout` and `task_timeout`.

use crate::support::*;

fn a_groups_timeout_stops_its_tasks_and_not_early(backend: impl Subject) {
    let start = Instant::now();
    let result = backend
        .timeout(MOMENT)
        .scope(|g| (0..3).for_each(|_| g.spawn(give_up)));
    let (check, errors) = (Check::new(), result.unwrap_err());
    check.is_true(start.elapsed() >= MOMENT);
    check.equal(kinds(&errors), [ErrorKind::TimedOut]);
    check.equal(errors.cancelled(), 3);
    check.is_true(errors.to_string().ends_with(": timed out"));
}

fn at_the_groups_deadline_running_tasks_time_out_and_waiting_ones_are_cancelled(
    backend: impl Subject,
) {
    // The task must start before the deadline, however slow the machine.
    for timeout in (0..).map(|doublings| MOMENT * (1 << doublings)) {
        let (group, running) = (backend.clone().timeout(timeout).limit(1).group(), shared());
        (0..2).for_each(|_| group.spawn(count_and_give_up(running)));
        let mut seen: Vec<_> = group
            .completed()
            .map(|it| (it.index, brief(it.result)))
            .collect();
        seen.sort_by_key(|&(index, _)| index);
        if running.get() > 0 {
            return assert_eq!(
                seen,
                [
                    (0, Err(ErrorKind::TimedOut)),
                    (1, Err(ErrorKind::Cancelled))
                ]
            );
        }
    }
}

fn a_groups_timeout_starts_when_the_group_is_made(backend: impl Subject) {
    let backend = backend.timeout(NEVER);
    let before = Instant::now();
    let deadline = backend.group().context().deadline().unwrap();
    assert!((before + NEVER..=Instant::now() + NEVER).contains(&deadline));
}

fn a_task_timeout_ends_only_that_task_and_names_it(backend: impl Subject) {
    let group = backend.task_timeout(MOMENT).group();
    group.spawn_named("slow", give_up);
    wait_until_left(&group, 0);
    assert!(!group.context().is_cancelled());
    let (check, errors) = (Check::new(), group.wait().unwrap_err());
    check.equal(kinds(&errors), [ErrorKind::TimedOut]);
    check.equal(
        (&*errors.to_string(), errors.cancelled()),
        ("task 0 \"slow\": timed out", 0),
    );
}

fn a_task_timeout_runs_from_each_tasks_start(backend: impl Subject) {
    let start = Instant::now();
    let result = backend
        .limit(1)
        .task_timeout(MOMENT)
        .scope(|g| (0..3).for_each(|_| g.spawn(give_up)));
    assert_eq!(kinds(&result.unwrap_err()), [ErrorKind::TimedOut; 3]);
    assert!(start.elapsed() >= 3 * MOMENT);
}

fn a_task_timeout_counts_as_an_error_for_until(backend: impl Subject) {
    let backend = backend
        .limit(1)
        .until(Until::FirstError)
        .task_timeout(MOMENT);
    let errors = backend
        .scope(|g| (0..3).for_each(|_| g.spawn(give_up)))
        .unwrap_err();
    assert_eq!(
        (kinds(&errors), errors.cancelled()),
        (vec![ErrorKind::TimedOut], 2)
    );
}

fn a_late_value_is_kept_and_a_late_error_keeps_its_kind(backend: impl Subject) {
    let group = backend.limit(1).task_timeout(MOMENT).group();
    group.spawn(|context| {
        context.wait();
        Ok(7)
    });
    group.spawn(|context| {
        context.wait();
        bail!("its own")
    });
    let results = briefs(group.completed().map(|it| it.result).collect());
    assert_eq!(results, [Ok(7), Err(ErrorKind::Failed)]);
}

fn a_tasks_own_shorter_timeout_is_a_plain_failure(backend: impl Subject) {
    let result = backend
        .task_timeout(NEVER)
        .scope(|g| g.spawn(|context| give_up(&context.with_timeout(MOMENT))));
    assert_eq!(kinds(&result.unwrap_err()), [ErrorKind::Failed]);
}

fn a_task_sees_the_earliest_of_its_deadlines(backend: impl Subject) {
    let hours_left = |context: &Context| {
        let left = context.deadline().unwrap() - Instant::now();
        Ok(left.as_secs().div_ceil(NEVER.as_secs()) as usize)
    };
    for (parent, group, task) in [(1, 2, 3), (3, 1, 2), (2, 3, 1)] {
        let parent = Context::new().with_timeout(NEVER * parent);
        let backend = backend
            .clone()
            .parent(&parent)
            .timeout(NEVER * group)
            .task_timeout(NEVER * task);
        assert_eq!(backend.scope(|g| g.spawn(hours_left)).unwrap(), [1]);
    }
}

fn a_deadline_reaches_a_task_while_the_owner_is_busy(backend: impl Subject) {
    let (group, woke) = (backend.task_timeout(MOMENT).group(), shared::<Flag>());
    group.spawn(move |context| {
        while !context.is_cancelled() {
            std::thread::yield_now();
        }
        woke.set();
        Ok(0)
    });
    woke.wait();
    assert_eq!(group.wait().unwrap(), [0]);
}

fn the_longest_durations_mean_never(backend: impl Subject) {
    // The second fits in an `Instant`, and so reaches the timer.
    for long in [Duration::MAX, Duration::from_secs(1 << 62)] {
        let backend = backend.clone().timeout(long).task_timeout(long);
        let nap = |context: &Context| Ok(context.sleep(MOMENT).map(|()| 1)?);
        let group = backend.group();
        group.spawn(nap);
        group.wait_timeout(long).unwrap();
        assert_eq!(group.wait().unwrap(), [1]);
        assert_eq!(
            briefs(backend.map([()], |context, ()| nap(context))),
            [Ok(1)]
        );
    }
}

fn a_zero_duration_means_at_once(backend: impl Subject) {
    let (check, ran) = (Check::new(), Counter::new());
    let group = backend
        .clone()
        .timeout(Duration::ZERO)
        .scope(|g| g.spawn(|_| Ok(ran.increment())));
    check.equal(
        (kinds(&group.unwrap_err()), ran.get()),
        (vec![ErrorKind::TimedOut], 0),
    );
    let task = backend
        .task_timeout(Duration::ZERO)
        .scope(|g| g.spawn(give_up));
    check.equal(kinds(&task.unwrap_err()), [ErrorKind::TimedOut]);
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        a_groups_timeout_stops_its_tasks_and_not_early,
        at_the_groups_deadline_running_tasks_time_out_and_waiting_ones_are_cancelled,
        a_groups_timeout_starts_when_the_group_is_made,
        a_task_timeout_ends_only_that_task_and_names_it,
        a_task_timeout_runs_from_each_tasks_start,
        a_task_timeout_counts_as_an_error_for_until,
        a_late_value_is_kept_and_a_late_error_keeps_its_kind,
        a_tasks_own_shorter_timeout_is_a_plain_failure,
        a_task_sees_the_earliest_of_its_deadlines,
        a_deadline_reaches_a_task_while_the_owner_is_busy,
        the_longest_durations_mean_never,
        a_zero_duration_means_at_once,
    ]
}
