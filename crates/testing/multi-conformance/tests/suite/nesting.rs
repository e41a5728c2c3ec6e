//! Groups inside the tasks of other groups, of the same backend or another.

use crate::support::*;

fn values_come_up_although_both_groups_are_at_their_limit<Inner: Subject>(outer: impl Subject) {
    let values = outer.limit(1).without_queue().scope(|g| {
        for base in [10, 20] {
            g.spawn(move |_| {
                let inner = Inner::make().limit(1).without_queue();
                let values =
                    inner.scope(|g| (0..3).for_each(|at| g.spawn(move |_| Ok(base + at))))?;
                Ok(values.iter().sum())
            });
        }
    });
    assert_eq!(values.unwrap(), [33, 63]);
}

fn a_map_runs_inside_a_map<Inner: Subject>(outer: impl Subject) {
    let results = outer.limit(2).map(1..5, |context, len| {
        let inner = Inner::make().parent(context).map(0..len, |_, _| Ok(1));
        Ok(inner.into_iter().sum::<Result<_, _>>()?)
    });
    assert_eq!(briefs(results), [Ok(1), Ok(2), Ok(3), Ok(4)]);
}

fn a_cancellation_goes_down_and_giving_up_comes_back<Inner: Subject>(outer: impl Subject) {
    let running = shared();
    let result = outer.until(Until::FirstError).scope(|g| {
        g.spawn(|context| {
            let inner = Inner::make().parent(context);
            Ok(inner
                .scope(|g| (0..2).for_each(|_| g.spawn(count_and_give_up(running))))?
                .len())
        });
        running.wait_for(2);
        g.spawn(|_| bail!("cause"));
    });
    let errors = result.unwrap_err();
    assert_eq!(
        (&*errors.to_string(), errors.cancelled()),
        ("task 1: cause", 1)
    );
}

fn an_outer_task_timeout_stops_the_inner_group<Inner: Subject>(outer: impl Subject) {
    let result = outer.task_timeout(MOMENT).scope(|g| {
        g.spawn(|context| {
            Ok(Inner::make()
                .parent(context)
                .scope(|g| g.spawn(give_up))?
                .len())
        });
    });
    let errors = result.unwrap_err();
    assert_eq!(
        (kinds(&errors), errors.cancelled()),
        (vec![ErrorKind::TimedOut], 0)
    );
}

fn an_inner_timeout_is_a_failure_of_the_outer_task<Inner: Subject>(outer: impl Subject) {
    let result = outer.scope(|g| {
        g.spawn(|context| {
            let inner = Inner::make().parent(context).timeout(MOMENT);
            Ok(inner.scope(|g| g.spawn(give_up))?.len())
        });
    });
    let errors = result.unwrap_err();
    assert_eq!(
        (kinds(&errors), errors.cancelled()),
        (vec![ErrorKind::Failed], 0)
    );
    assert_eq!(errors.to_string(), "task 0: task 0: timed out");
}

fn every_inner_error_stays_searchable<Inner: Subject>(outer: impl Subject) {
    let result = outer.scope(|g| {
        g.spawn_named("outer", |_| {
            let inner = Inner::make().limit(1);
            Ok(inner
                .scope(|g| (1..3).for_each(|code| g.spawn(move |_| bail!(Code(code)))))?
                .len())
        });
    });
    let (check, errors) = (Check::new(), result.unwrap_err());
    check.equal(
        [1, 2, 3].map(|code| errors.contains(&Code(code))),
        [true, true, false],
    );
    check.equal(
        errors.to_string(),
        "task 0 \"outer\": task 0: code 1; task 1: code 2",
    );
}

fn a_task_on_a_thread_is_refused_a_fork(outer: impl Subject) {
    let result = outer.scope(|g| {
        g.spawn(|_| Ok(Processes::make().scope(|g| g.spawn(|_| Ok(1)))?.len()));
    });
    let (check, errors) = (Check::new(), result.unwrap_err());
    check.equal(errors.find().map(kinds), Some(vec![ErrorKind::NotStarted]));
    check.is_true(errors.to_string().contains("use `Pool` or `isolate`"));
}

fn pair<Outer: Subject, Inner: Subject>() -> impl Iterator<Item = Case> {
    macro_rules! nested {
        ($($case:ident),* $(,)?) => {
            [$(Case::new(
                format!("{}::{}_in::{}", stringify!($case), Inner::NAME, Outer::NAME),
                || $case::<Inner>(Outer::make()),
            )),*]
        };
    }
    nested![
        values_come_up_although_both_groups_are_at_their_limit,
        a_map_runs_inside_a_map,
        a_cancellation_goes_down_and_giving_up_comes_back,
        an_outer_task_timeout_stops_the_inner_group,
        an_inner_timeout_is_a_failure_of_the_outer_task,
        every_inner_error_stays_searchable,
    ]
    .into_iter()
}

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    cases.extend(pair::<Threads, Threads>());
    cases.extend(pair::<Threads, Pthreads>());
    cases.extend(pair::<Pthreads, Threads>());
    cases.extend(pair::<Pthreads, Pthreads>());
    cases.extend(pair::<Processes, Threads>());
    cases.extend(pair::<Processes, Pthreads>());
    cases.extend(pair::<Processes, Processes>());
    cases.extend(on_thread_backends![a_task_on_a_thread_is_refused_a_fork]);
    cases
}
