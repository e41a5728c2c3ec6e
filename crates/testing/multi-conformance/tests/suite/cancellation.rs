//! Promise 6: what happens after a cancellation.

use crate::support::*;
use anyhow::Context as _;

fn after_the_first_of_a_hundred_fails_the_other_99_never_run(backend: impl Subject) {
    let runs = Counter::new();
    let result = backend.limit(1).until(Until::FirstError).scope(|g| {
        for _ in 0..100 {
            g.spawn(|_| bail!(Code(runs.increment())));
        }
    });
    let errors = result.unwrap_err();
    assert_eq!((runs.get(), errors.len(), errors.cancelled()), (1, 1, 99));
}

fn a_producer_that_gives_up_first_does_not_bury_the_consumers_error(backend: impl Subject) {
    let (running, saw_cause) = (shared::<Flag>(), shared::<Flag>());
    let group = backend.until(Until::FirstError).group();
    // The callback holds up whoever cancels, and so the recording of the error, for the producer.
    let _guard = group.context().on_cancel(move || {
        saw_cause.wait();
        std::thread::sleep(MOMENT);
    });
    group.spawn_named("producer", move |context| {
        running.set();
        context.wait();
        assert_eq!(
            context.cause().unwrap().to_string(),
            "task 1 \"consumer\": disk full"
        );
        saw_cause.set();
        give_up(context).context("while producing")
    });
    running.wait();
    group.spawn_named("consumer", |_| bail!("disk full"));
    let errors = group.wait().unwrap_err();
    assert_eq!(
        (&*errors.to_string(), errors.cancelled()),
        ("task 1 \"consumer\": disk full", 1)
    );
}

fn a_real_error_after_the_cancellation_is_kept_behind_the_cause(backend: impl Subject) {
    let running = Flag::new();
    let result = backend.until(Until::FirstError).scope(|g| {
        g.spawn(|context| {
            running.set();
            context.wait();
            bail!("cleanup failed")
        });
        running.wait();
        g.spawn(|_| bail!("cause"));
    });
    assert_eq!(
        result.unwrap_err().to_string(),
        "task 1: cause\ntask 0: cleanup failed"
    );
}

fn a_group_cut_short_by_its_parent_holds_that_one_cause(backend: impl Subject) {
    let (parent, running) = (Context::new(), shared());
    let group = backend.parent(&parent).group();
    group.spawn(|_| Ok(0));
    wait_until_left(&group, 0);
    (0..3).for_each(|_| group.spawn(count_and_give_up(running)));
    running.wait_for(3);
    parent.cancel_with(Code(9));
    let (check, errors) = (Check::new(), group.wait().unwrap_err());
    check.equal(kinds(&errors), [ErrorKind::Cancelled]);
    check.equal(errors.cancelled(), 3);
    check.is_true(errors.contains(&Code(9)));
}

fn under_a_cancelled_parent_nothing_runs_and_no_rule_is_ok(backend: impl Subject) {
    let (parent, ran, check) = (Context::new(), shared::<Counter>(), Check::new());
    parent.cancel_with(anyhow!("shutting down"));
    for until in [
        Until::AllDone,
        Until::FirstError,
        Until::FirstDone,
        Until::FirstSuccess,
    ] {
        let group = backend.clone().parent(&parent).until(until).group();
        group.spawn(move |_| Ok(ran.increment()));
        check.is_true(group.try_spawn(move |_| Ok(ran.increment())).is_ok());
        check.err(&group.wait(), "shutting down");
    }
    check.equal(ran.get(), 0);
}

fn a_value_that_comes_after_the_cancellation_is_kept(backend: impl Subject) {
    let running = Flag::new();
    let values = backend.scope(|g| {
        g.spawn(|context| {
            running.set();
            context.wait();
            Ok(7)
        });
        running.wait();
        g.context().cancel();
    });
    assert_eq!(values.unwrap(), [7]);
}

fn cancellation_never_flows_up(backend: impl Subject) {
    let parent = Context::new();
    let group = backend.parent(&parent).limit(1).group();
    group.spawn(|context| {
        context.cancel();
        Ok(0)
    });
    group.spawn(|context| Ok(context.check().map(|()| 1)?));
    wait_until_left(&group, 0);
    assert!(!group.context().is_cancelled());
    group.context().cancel();
    assert_eq!(group.wait().unwrap(), [0, 1]);
    assert!(!parent.is_cancelled());
}

fn a_task_that_passes_on_a_foreign_cancellation_has_failed(backend: impl Subject) {
    let result = backend.scope(|g| {
        g.spawn(|_| {
            let own = Context::new();
            own.cancel();
            give_up(&own)
        });
    });
    let errors = result.unwrap_err();
    assert_eq!(
        (kinds(&errors), errors.cancelled()),
        (vec![ErrorKind::Failed], 0)
    );
}

fn a_cancellation_that_is_attached_as_context_is_giving_up(backend: impl Subject) {
    let running = Counter::new();
    let result = backend.scope(|g| {
        let earlier = [
            anyhow!("refused"),
            multi_core::catch(|| panic!("boom")).unwrap_err().into(),
        ];
        for error in earlier {
            g.spawn(|context| {
                running.increment();
                Err(error.context(context.sleep(NEVER).unwrap_err()))
            });
        }
        running.wait_for(2);
        g.context().cancel();
    });
    let errors = result.unwrap_err();
    assert_eq!(
        (kinds(&errors), errors.cancelled()),
        (vec![ErrorKind::Cancelled], 2)
    );
}

fn a_tasks_context_has_working_children_and_callbacks(backend: impl Subject) {
    let (ready, called) = (shared::<Counter>(), shared::<Flag>());
    let group = backend.group();
    group.spawn(move |context| {
        let _guard = context.on_cancel(move || called.set());
        ready.increment();
        called.wait();
        Ok(0)
    });
    group.spawn(move |context| {
        let grandchild = Context::any([context.child(), Context::new()]);
        ready.increment();
        while !grandchild.is_cancelled() {
            std::thread::yield_now();
        }
        Ok(grandchild.cause().unwrap().to_string().len())
    });
    ready.wait_for(2);
    group.context().cancel_with(anyhow!("stop"));
    assert_eq!(group.wait().unwrap(), [0, "stop".len()]);
}

fn a_body_that_gives_up_does_not_bury_the_cause(backend: impl Subject) {
    let result = backend.until(Until::FirstError).try_scope(|g| {
        g.spawn(|_| bail!("cause"));
        Ok(g.context().sleep(NEVER)?)
    });
    assert_eq!(result.unwrap_err().to_string(), "task 0: cause");
}

fn a_cancellation_that_races_with_spawning_loses_no_task(backend: impl Subject) {
    for round in 0..30 {
        let parent = Context::new().with_timeout(Duration::from_micros(round * 40));
        let result = backend
            .clone()
            .parent(&parent)
            .limit(3)
            .scope(|g| (0..8).for_each(|_| g.spawn(give_up)));
        let errors = result.unwrap_err();
        assert_eq!(
            (kinds(&errors), errors.cancelled()),
            (vec![ErrorKind::TimedOut], 8),
            "{errors}"
        );
    }
}

pub fn cases() -> Vec<Case> {
    on_every_backend![
        after_the_first_of_a_hundred_fails_the_other_99_never_run,
        a_producer_that_gives_up_first_does_not_bury_the_consumers_error,
        a_real_error_after_the_cancellation_is_kept_behind_the_cause,
        a_group_cut_short_by_its_parent_holds_that_one_cause,
        under_a_cancelled_parent_nothing_runs_and_no_rule_is_ok,
        a_value_that_comes_after_the_cancellation_is_kept,
        cancellation_never_flows_up,
        a_task_that_passes_on_a_foreign_cancellation_has_failed,
        a_cancellation_that_is_attached_as_context_is_giving_up,
        a_tasks_context_has_working_children_and_callbacks,
        a_body_that_gives_up_does_not_bury_the_cause,
        a_cancellation_that_races_with_spawning_loses_no_task,
    ]
}
