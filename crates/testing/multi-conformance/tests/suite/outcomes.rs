//! Promise 2: every task has exactly one outcome.

use crate::support::*;
use anyhow::Context as _;
use std::io;

fn values_come_in_spawn_order_whatever_order_tasks_end_in(backend: impl Subject) {
    let turn = shared::<Counter>();
    let values = backend.scope(|g| {
        for index in 0..5 {
            g.spawn(move |_| {
                turn.wait_for(5 - index);
                Ok(index)
            });
        }
        for left in (0..5).rev() {
            turn.increment();
            wait_until_left(g, left);
        }
    });
    assert_eq!(values.unwrap(), [0, 1, 2, 3, 4]);
}

fn three_of_five_fail_each_with_index_and_name_in_the_order_they_happened(backend: impl Subject) {
    let turn = shared::<Counter>();
    let result = backend.scope(|g| {
        for (index, name) in ["a", "b", "c", "d", "e"].into_iter().enumerate() {
            g.spawn_named(name, move |_| {
                turn.wait_for(5 - index);
                if index % 2 == 0 {
                    bail!(Code(index))
                } else {
                    Ok(index)
                }
            });
        }
        for left in (0..5).rev() {
            turn.increment();
            wait_until_left(g, left);
        }
    });
    let (check, errors) = (Check::new(), result.unwrap_err());
    let labels: Vec<_> = errors.iter().map(|it| (it.index(), it.name())).collect();
    check.equal(labels, [(4, Some("e")), (2, Some("c")), (0, Some("a"))]);
    check.equal(kinds(&errors), [ErrorKind::Failed; 3]);
    check.equal(errors.cancelled(), 0);
    check.equal(
        errors.to_string(),
        "task 4 \"e\": code 4\ntask 2 \"c\": code 2\ntask 0 \"a\": code 0",
    );
}

fn errors_can_be_searched_by_type_and_by_value(backend: impl Subject) {
    let result = backend.scope(|g| {
        g.spawn(|_| Err(Code(1)).context("inner").context("outer"));
        g.spawn(|_| Err(Code(2).into()));
        g.spawn(|_| Err(io::Error::from_raw_os_error(libc::ENOENT)).context("open"));
    });
    let (check, errors) = (Check::new(), result.unwrap_err());
    check.equal(
        [1, 2, 3].map(|code| errors.contains(&Code(code))),
        [true, true, false],
    );
    check.equal(
        errors.find().and_then(io::Error::raw_os_error),
        Some(libc::ENOENT),
    );
    check.is_true(errors.find::<std::fmt::Error>().is_none());
    check.is_true(errors.to_string().contains("task 0: outer: inner: code 1"));
}

fn ok_error_ok_can_all_be_had_each_with_its_index(backend: impl Subject) {
    let group = backend.group();
    group.spawn(|_| Ok(10));
    group.spawn_named("bad", |_| bail!("no"));
    group.spawn_named("good", |_| Ok(12));
    let mut outcomes: Vec<_> = group.completed().collect();
    outcomes.sort_by_key(|outcome| outcome.index);
    let seen: Vec<_> = outcomes
        .iter()
        .map(|it| (it.index, it.name(), brief(it.result.clone())))
        .collect();
    assert_eq!(
        seen,
        [
            (0, None, Ok(10)),
            (1, Some("bad"), Err(ErrorKind::Failed)),
            (2, Some("good"), Ok(12))
        ]
    );
    assert_eq!(group.wait().unwrap(), []);
}

fn the_first_error_is_seen_while_others_still_run(backend: impl Subject) {
    let (group, go) = (backend.group(), shared());
    group.spawn(held(go, 10));
    group.spawn(|_| bail!("early"));
    let first = group.completed().next().unwrap();
    go.set();
    assert_eq!(first.result.unwrap_err().to_string(), "task 1: early");
    assert_eq!(group.wait().unwrap(), [10]);
}

fn a_drained_group_takes_more_tasks(backend: impl Subject) {
    let group = backend.limit(1).group();
    assert!(group.completed().next().is_none());
    for round in 0..50 {
        group.spawn(move |_| Ok(round));
        let seen: Vec<_> = group
            .completed()
            .map(|it| (it.index, brief(it.result)))
            .collect();
        assert_eq!(seen, [(round, Ok(round))]);
    }
}

fn random_mixes_of_endings_give_one_outcome_for_each_task(backend: impl Subject) {
    for seed in 0..12 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let until = [Until::AllDone, Until::FirstError, Until::FirstSuccess][rng.usize(..3)];
        let group = backend.clone().until(until).limit(rng.usize(1..6)).group();
        let (runs, cancel_at) = (shared::<Counter>(), rng.usize(..40));
        let mut outcomes = Vec::new();
        for index in 0..20 {
            let ending = rng.u8(..8);
            group.spawn(move |_| {
                runs.increment();
                match ending {
                    0 => bail!("no"),
                    1 => std::panic::resume_unwind(Box::new("quietly")),
                    _ => Ok(index),
                }
            });
            if index == cancel_at {
                group.context().cancel();
            }
            outcomes.extend(group.completed().take(rng.usize(..4) / 3));
        }
        outcomes.extend(group.completed());
        outcomes.sort_by_key(|outcome| outcome.index);
        assert!(outcomes.iter().map(|it| it.index).eq(0..20), "seed {seed}");
        let results = || outcomes.iter().map(|it| brief(it.result.clone()));
        assert!(
            results()
                .zip(0..)
                .all(|(it, index)| it.unwrap_or(index) == index),
            "seed {seed}"
        );
        let ran = results().filter(|&it| it != Err(ErrorKind::Cancelled));
        assert_eq!(ran.count(), runs.get(), "seed {seed}");
    }
}

fn a_long_backlog_of_skipped_tasks_loses_none(backend: impl Subject) {
    let group = backend.group();
    group.context().cancel();
    (0..10_000).for_each(|_| group.spawn(|_| Ok(0)));
    let mut taken: Vec<_> = group.completed().take(6000).map(|it| it.index).collect();
    taken.sort_unstable();
    taken.dedup();
    assert_eq!(
        (taken.len(), group.wait().unwrap_err().cancelled()),
        (6000, 4000)
    );
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        values_come_in_spawn_order_whatever_order_tasks_end_in,
        three_of_five_fail_each_with_index_and_name_in_the_order_they_happened,
        errors_can_be_searched_by_type_and_by_value,
        ok_error_ok_can_all_be_had_each_with_its_index,
        the_first_error_is_seen_while_others_still_run,
        a_drained_group_takes_more_tasks,
        random_mixes_of_endings_give_one_outcome_for_each_task,
        a_long_backlog_of_skipped_tasks_loses_none,
    ]
}
