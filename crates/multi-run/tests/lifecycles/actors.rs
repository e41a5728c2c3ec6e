use crate::support::{Code, cancelled, fail, until_cancelled};
use multi_assert::{Check, Matcher};
use multi_run::Cause;
use multi_run::prelude::*;
use multi_testkit::{Barrier, Case, Counter, Flag, cases};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

pub fn all() -> Vec<Case> {
    cases![
        no_actors_return_at_once,
        all_run_at_once_and_may_borrow,
        the_first_to_return_has_each_interrupt_called_once_even_its_own,
        the_parent_stops_them_cleanly_with_its_cause,
        a_parent_that_has_ended_still_has_every_part_called,
        the_trigger_is_the_first_error_and_the_cause,
        a_failure_during_a_clean_shutdown_is_reported,
        a_panic_anywhere_is_an_error,
        a_hanging_interrupt_holds_up_no_other_and_is_named,
        only_stragglers_are_named,
        patience_counts_from_the_start_of_the_shutdown,
        an_actor_that_cancels_its_own_context_stops_nobody,
        actors_that_end_together_agree_on_one_trigger,
    ]
}

fn wait(flag: &Flag) -> anyhow::Result<()> {
    flag.wait();
    Ok(())
}

fn no_actors_return_at_once() {
    let check = Check::new();
    let actors = Actors::new().parent(&Context::new());
    let actors = actors.on_slow_shutdown(Duration::ZERO, |_| panic!("nobody is slow"));
    let stopped = check.ok(actors.run());
    check.equal(stopped.by(), None);
    check.is_true(stopped.cause().is_none());
}

fn all_run_at_once_and_may_borrow() {
    let (barrier, mut slots) = (&Barrier::new(50), [0; 50]);
    let mut actors = Actors::new();
    for slot in &mut slots {
        actors = actors.add_task("writer", move |_| {
            barrier.wait();
            *slot += 1;
            Ok(())
        });
    }
    actors.run().unwrap();
    assert_eq!(slots, [1; 50]);
}

fn the_first_to_return_has_each_interrupt_called_once_even_its_own() {
    let check = Check::new();
    let (told, released) = (Mutex::new(Vec::new()), Flag::new());
    let tell = |who, cause: &Cause| told.lock().unwrap().push(format!("{who}: {cause}"));
    let release = |cause: &Cause| {
        tell("slow", cause);
        released.set();
    };
    let actors = Actors::new()
        .add("slow", || wait(&released), release)
        .add("quick", || Ok(()), |cause| tell("quick", cause))
        .add_task("task", until_cancelled);
    let stopped = check.ok(actors.run());
    check.equal(stopped.by(), Some("quick"));
    check.equal(stopped.to_string(), r#"actor "quick" ended"#);
    let mut told = told.into_inner().unwrap();
    told.sort();
    check.equal(
        told,
        ["quick", "slow"].map(|who| format!("{who}: {stopped}")),
    );
}

fn the_parent_stops_them_cleanly_with_its_cause() {
    let check = Check::new();
    let (parent, released) = (Context::new(), Flag::new());
    let release = |cause: &Cause| {
        check.equal(cause.downcast_ref(), Some(&Code(1)));
        released.set();
    };
    let actors = Actors::new()
        .add("blocked", || wait(&released), release)
        .add_task("canceller", |ctx| {
            parent.cancel_with(Code(1));
            until_cancelled(ctx)
        })
        .add_task("poller", |_| {
            while !parent.is_cancelled() {
                std::thread::yield_now();
            }
            Ok(parent.check()?)
        });
    let stopped = check.ok(actors.parent(&parent).run());
    check.equal(stopped.by(), None);
    check.equal(stopped.to_string(), "code 1");
}

fn a_parent_that_has_ended_still_has_every_part_called() {
    for parent in [cancelled(), Context::new().with_timeout(Duration::ZERO)] {
        let (send, receive) = mpsc::sync_channel(0);
        let execute = move || Ok(receive.recv()?);
        let actors = Actors::new().add("a", execute, |_| send.send(()).unwrap());
        assert_eq!(actors.parent(&parent).run().unwrap().by(), None);
    }
}

fn the_trigger_is_the_first_error_and_the_cause() {
    let check = Check::new();
    let result = Actors::new()
        .add_task("flusher", |ctx| {
            ctx.wait();
            fail(2)
        })
        .add_task("quitter", until_cancelled)
        .add(
            "trigger",
            || fail(1),
            |cause| check.equal(cause.downcast_ref(), Some(&Code(1))),
        )
        .run();
    check.err(&result, Matcher::value(Code(2)));
    let errors = result.unwrap_err();
    let lines = "task 2 \"trigger\": code 1\ntask 0 \"flusher\": code 2";
    check.equal(errors.to_string(), lines);
    check.equal(errors.cancelled(), 1);
}

fn a_failure_during_a_clean_shutdown_is_reported() {
    let actors = Actors::new().add_task("flusher", |_| fail(1));
    Check::new().err(&actors.parent(&cancelled()).run(), Matcher::value(Code(1)));
}

fn a_panic_anywhere_is_an_error() {
    let check = Check::new();
    let reported = Flag::new();
    let result = Actors::new()
        .add("a", || panic!("one"), |_| panic!("two"))
        .add_task("b", |_| wait(&reported))
        .on_slow_shutdown(Duration::ZERO, |_| {
            reported.set();
            panic!("three")
        })
        .run();
    check.err(&result, r#"task 0 "a": its interrupt panicked: two"#);
    check.err(&result, "panicked: three");
    let errors = result.unwrap_err();
    check.equal(errors.first().to_string(), r#"task 0 "a": panicked: one"#);
    let kinds: Vec<_> = errors.iter().map(TaskError::kind).collect();
    check.equal(kinds, [ErrorKind::Panicked; 3]);
}

fn a_hanging_interrupt_holds_up_no_other_and_is_named() {
    let check = Check::new();
    let (unhang, released, unhung) = (Flag::new(), Flag::new(), Flag::new());
    let hang = |_: &Cause| {
        unhang.wait();
        unhung.set();
    };
    let mut stragglers = Vec::new();
    let result = Actors::new()
        .add("hangs", || Ok(()), hang)
        .add("obeys", || wait(&released), |_| released.set())
        .add("both hang", || wait(&unhang), |_| unhang.wait())
        .on_slow_shutdown(Duration::ZERO, |names| {
            released.wait();
            // Whether it had returned by then is a matter of timing.
            let sure = names.iter().filter(|&&name| name != "obeys");
            stragglers.extend(sure.map(ToString::to_string));
            unhang.set();
        })
        .run();
    check.equal(check.ok(result).by(), Some("hangs"));
    check.equal(stragglers, ["hangs", "both hang"]);
    check.is_true(unhung.is_set());
}

fn only_stragglers_are_named() {
    let (reported, mut stragglers) = (Flag::new(), String::new());
    Actors::new()
        .add("quick", || Ok(()), |_| ())
        .add_task("slow", |_| wait(&reported))
        .on_slow_shutdown(multi_testkit::scaled(Duration::from_secs(1)), |names| {
            stragglers = names.join(", ");
            reported.set();
        })
        .run()
        .unwrap();
    assert_eq!(stragglers, "slow");
}

fn patience_counts_from_the_start_of_the_shutdown() {
    for (after, begins_after) in [(Duration::MAX, 0), (Duration::ZERO, 50)] {
        let ended = Flag::new();
        let actors = Actors::new().add_task("a", |ctx| {
            ctx.sleep(Duration::from_millis(begins_after))?;
            ended.set();
            Ok(())
        });
        let report = |_: &[&str]| assert!(ended.is_set() && after.is_zero());
        actors.on_slow_shutdown(after, report).run().unwrap();
    }
}

fn an_actor_that_cancels_its_own_context_stops_nobody() {
    let (cancelled, seen) = (Flag::new(), Flag::new());
    let actors = Actors::new()
        .add_task("a", |ctx| {
            ctx.cancel();
            cancelled.set();
            wait(&seen)
        })
        .add_task("b", |ctx| {
            cancelled.wait();
            let reached = ctx.is_cancelled();
            seen.set();
            anyhow::ensure!(!reached);
            Ok(())
        });
    actors.run().unwrap();
}

fn actors_that_end_together_agree_on_one_trigger() {
    for _ in 0..200 {
        let (check, interrupts, causes) = (Check::new(), Counter::new(), Mutex::new(Vec::new()));
        let interrupt = |cause: &Cause| {
            interrupts.increment();
            causes.lock().unwrap().push(cause.to_string());
        };
        let actors = (0..4).fold(Actors::new(), |actors, n| {
            actors.add(n.to_string(), move || fail(n), interrupt)
        });
        let errors = actors.run().unwrap_err();
        check.equal((errors.len(), interrupts.get()), (4, 4));
        check.equal(
            causes.into_inner().unwrap(),
            vec![errors.first().to_string(); 4],
        );
    }
}
