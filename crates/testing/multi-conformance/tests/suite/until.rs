//! Promise 5: `until` says when a group cancels itself.

use crate::support::*;

/// How a task of [`play`] ends.
#[derive(Clone, Copy)]
enum Step {
    Succeed,
    Fail,
    Panic,
}
use Step::{Fail, Panic, Succeed};

const TWO_OF_THREE: Until = Until::Quorum {
    successes: 2,
    allowed_errors: 1,
};

/// Ends one task after another as `steps` say, beside one that runs until it is cancelled. Only the
/// last step may stop the group, and it must.
fn play(backend: impl Subject, until: Until, steps: &[Step]) -> Result<Vec<usize>, Errors> {
    let (group, running) = (backend.until(until).group(), shared());
    group.spawn(count_and_give_up(running));
    running.wait_for(1);
    for (&step, index) in steps.iter().zip(1..) {
        wait_until_left(&group, 1);
        assert!(
            !group.context().is_cancelled(),
            "stopped before task {index}"
        );
        group.spawn(move |_| match step {
            Succeed => Ok(index),
            Fail => bail!(Code(index)),
            Panic => panic!("boom"),
        });
    }
    group.wait()
}

fn all_done_never_cancels(backend: impl Subject) {
    let group = backend.group();
    let context = group.context().clone();
    group.spawn(|_| bail!("no"));
    group.spawn(|_| panic!("boom"));
    wait_until_left(&group, 0);
    group.spawn(|_| bail!("still runs"));
    wait_until_left(&group, 0);
    assert!(!context.is_cancelled());
    assert_eq!(group.wait().unwrap_err().len(), 3);
}

fn first_error_cancels_the_rest(backend: impl Subject) {
    let errors = play(backend, Until::FirstError, &[Succeed, Succeed, Fail]).unwrap_err();
    assert_eq!(
        (&*errors.to_string(), errors.cancelled()),
        ("task 3: code 3", 1)
    );
}

fn first_error_cancels_while_the_owner_is_busy_and_gives_the_cause(backend: impl Subject) {
    let group = backend.until(Until::FirstError).group();
    group.spawn_named("culprit", |_| bail!(Code(1)));
    eventually("the group is cancelled", || group.context().is_cancelled());
    let (check, cause) = (Check::new(), group.context().cause().unwrap());
    check.equal(cause.to_string(), "task 0 \"culprit\": code 1");
    check.equal(cause.downcast_ref(), Some(&Code(1)));
}

fn first_done_is_ok_if_the_first_to_end_succeeded(backend: impl Subject) {
    assert_eq!(play(backend, Until::FirstDone, &[Succeed]).unwrap(), [1]);
}

fn first_done_fails_if_the_first_to_end_failed_whatever_follows(backend: impl Subject) {
    let running = Flag::new();
    let result = backend.until(Until::FirstDone).scope(|g| {
        g.spawn(|context| {
            running.set();
            context.wait();
            Ok(0)
        });
        running.wait();
        g.spawn(|_| bail!("first"));
    });
    assert_eq!(result.unwrap_err().to_string(), "task 1: first");
}

fn first_done_stays_ok_when_a_loser_fails(backend: impl Subject) {
    let running = Flag::new();
    let result = backend.until(Until::FirstDone).scope(|g| {
        g.spawn(|context| {
            running.set();
            context.wait();
            bail!("interrupted")
        });
        running.wait();
        g.spawn(|_| Ok(1));
    });
    assert_eq!(result.unwrap(), [1]);
}

fn first_success_outlasts_errors_and_panics(backend: impl Subject) {
    assert_eq!(
        play(backend, Until::FirstSuccess, &[Fail, Panic, Succeed]).unwrap(),
        [3]
    );
}

fn first_success_reports_every_error_if_none_succeeds(backend: impl Subject) {
    let result = backend
        .until(Until::FirstSuccess)
        .scope(|g| (0..3).for_each(|_| g.spawn(|_| bail!("no"))));
    assert_eq!(kinds(&result.unwrap_err()), [ErrorKind::Failed; 3]);
}

fn a_quorum_is_ok_with_enough_successes(backend: impl Subject) {
    assert_eq!(
        play(backend, TWO_OF_THREE, &[Succeed, Fail, Succeed]).unwrap(),
        [1, 3]
    );
}

fn a_quorum_fails_at_one_error_too_many(backend: impl Subject) {
    let errors = play(backend, TWO_OF_THREE, &[Fail, Succeed, Panic]).unwrap_err();
    assert_eq!(kinds(&errors), [ErrorKind::Failed, ErrorKind::Panicked]);
}

fn a_quorum_fails_when_all_tasks_end_short_of_it(backend: impl Subject) {
    let errors = backend
        .until(TWO_OF_THREE)
        .scope(|g| g.spawn(|_| Ok(0)))
        .unwrap_err();
    assert_eq!(
        errors.to_string(),
        "the group needed 2 of its tasks to succeed, and 1 did"
    );
    assert_eq!(errors.first().index(), usize::MAX);
}

fn tolerated_errors_show_in_completed(backend: impl Subject) {
    let group = backend.limit(1).until(TWO_OF_THREE).group();
    group.spawn(|_| bail!("no"));
    (1..4).for_each(|index| group.spawn(move |_| Ok(index)));
    let mut outcomes: Vec<_> = group.completed().collect();
    outcomes.sort_by_key(|outcome| outcome.index);
    let results = briefs(outcomes.into_iter().map(|it| it.result).collect());
    assert_eq!(
        results,
        [
            Err(ErrorKind::Failed),
            Ok(1),
            Ok(2),
            Err(ErrorKind::Cancelled)
        ]
    );
    assert_eq!(group.wait().unwrap(), []);
}

fn a_quorum_of_none_is_met_at_once(backend: impl Subject) {
    let until = Until::Quorum {
        successes: 0,
        allowed_errors: usize::MAX,
    };
    assert_eq!(
        backend.until(until).scope(|g| g.spawn(|_| Ok(1))).unwrap(),
        []
    );
}

fn without_tasks_only_rules_that_need_a_success_fail(backend: impl Subject) {
    let rules = [
        Until::FirstError,
        Until::FirstDone,
        Until::FirstSuccess,
        TWO_OF_THREE,
    ];
    let ok = rules.map(|until| backend.clone().until(until).group().wait().is_ok());
    assert_eq!(ok, [true, true, false, false]);
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        all_done_never_cancels,
        first_error_cancels_the_rest,
        first_error_cancels_while_the_owner_is_busy_and_gives_the_cause,
        first_done_is_ok_if_the_first_to_end_succeeded,
        first_done_fails_if_the_first_to_end_failed_whatever_follows,
        first_done_stays_ok_when_a_loser_fails,
        first_success_outlasts_errors_and_panics,
        first_success_reports_every_error_if_none_succeeds,
        a_quorum_is_ok_with_enough_successes,
        a_quorum_fails_at_one_error_too_many,
        a_quorum_fails_when_all_tasks_end_short_of_it,
        tolerated_errors_show_in_completed,
        a_quorum_of_none_is_met_at_once,
        without_tasks_only_rules_that_need_a_success_fail,
    ]
}
