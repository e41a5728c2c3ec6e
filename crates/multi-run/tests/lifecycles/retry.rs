use crate::support::{Code, MS, cancelled, fail, until_cancelled};
use multi_assert::{Check, Matcher};
use multi_pthread::Pthreads;
use multi_run::prelude::*;
use multi_run::{Cancelled, catch};
use multi_testkit::{Case, Flag, cases, scaled};
use multi_thread::Threads;
use std::io;
use std::time::{Duration, Instant};

pub fn all() -> Vec<Case> {
    cases![
        it_pauses_between_attempts_until_one_succeeds,
        attempts_have_no_limit_unless_one_is_set,
        there_is_no_pause_after_the_last_attempt,
        an_error_that_is_turned_down_comes_back_unchanged,
        a_cancellation_ends_the_pause_and_keeps_the_last_error,
        an_attempt_that_gives_up_does_not_bury_the_real_error,
        an_attempts_own_deadline_is_a_real_error,
        a_context_that_has_ended_gets_no_attempt,
        a_panic_is_not_retried,
        a_long_attempt_starts_the_count_over,
        a_long_attempt_starts_the_pauses_over,
        a_cancelled_retry_of_a_group_has_given_up,
        a_scopes_body_keeps_its_last_error_too,
        the_last_error_does_not_bury_the_cause_of_a_cancellation,
        it_works_on_threads,
        it_works_on_pthreads,
    ]
}

/// Fails with codes 1, 2 and so on, and returns the number of calls on call `lucky`.
fn flaky(lucky: usize) -> impl FnMut(&Context) -> anyhow::Result<usize> {
    let mut calls = 0;
    move |_| {
        calls += 1;
        anyhow::ensure!(calls == lucky, Code(calls));
        Ok(calls)
    }
}

fn it_pauses_between_attempts_until_one_succeeds() {
    for (retry, least) in [
        (Retry::fixed(10 * MS), 30 * MS),
        (Retry::exponential(10 * MS, Duration::MAX), 35 * MS),
    ] {
        let (check, start) = (Check::new(), Instant::now());
        check.equal(check.ok(retry.run(&Context::new(), flaky(4))), 4);
        check.is_true(start.elapsed() >= least);
    }
}

fn attempts_have_no_limit_unless_one_is_set() {
    let (check, ctx, retry) = (Check::new(), Context::new(), Retry::fixed(Duration::ZERO));
    check.equal(check.ok(retry.run(&ctx, flaky(1000))), 1000);
    let retry = retry.attempts(3);
    check.equal(check.ok(retry.run(&ctx, flaky(3))), 3);
    let result = retry.run(&ctx, flaky(4));
    check.err(&result, "gave up after 3 attempts: code 3");
    check.err(&result, Matcher::value(Code(3)));
    check.err(&catch(|| retry.attempts(0)), "give at least 1");
}

fn there_is_no_pause_after_the_last_attempt() {
    let retry = Retry::fixed(Duration::MAX).attempts(1);
    Check::new().err(
        &retry.run(&Context::new(), flaky(2)),
        "after 1 attempt: code 1",
    );
}

fn an_error_that_is_turned_down_comes_back_unchanged() {
    let fatal = Code(2);
    let retry = Retry::fixed(Duration::ZERO).when(|error| error.downcast_ref() != Some(&fatal));
    let error = retry.run(&Context::new(), flaky(5)).unwrap_err();
    assert_eq!(format!("{error:#}"), "code 2");
}

fn a_cancellation_ends_the_pause_and_keeps_the_last_error() {
    let endless = Duration::MAX;
    for retry in [Retry::fixed(endless), Retry::exponential(endless, endless)] {
        let (check, ctx, failed) = (Check::new(), Context::new(), Flag::new());
        let error = std::thread::scope(|s| {
            s.spawn(|| {
                failed.wait();
                ctx.cancel_with(Code(9));
            });
            let attempt = |_: &Context| {
                failed.set();
                fail(1)
            };
            retry.run(&ctx, attempt).unwrap_err()
        });
        check.equal(
            format!("{error:#}"),
            "cancelled: code 9: attempt 1 failed: code 1",
        );
        check.equal(error.downcast_ref(), Some(&Code(1)));
        check.is_true(error.is::<Cancelled>());
    }
}

fn an_attempt_that_gives_up_does_not_bury_the_real_error() {
    let (ctx, mut calls) = (Context::new(), 0);
    let result = Retry::fixed(Duration::ZERO).attempts(2).run(&ctx, |ctx| {
        calls += 1;
        anyhow::ensure!(calls == 2, Code(1));
        ctx.cancel();
        until_cancelled(ctx)
    });
    Check::new().err(&result, "cancelled: attempt 1 failed: code 1");
}

fn an_attempts_own_deadline_is_a_real_error() {
    let attempt = |ctx: &Context| until_cancelled(&ctx.with_timeout(Duration::ZERO));
    let result = Retry::fixed(Duration::ZERO)
        .attempts(2)
        .run(&Context::new(), attempt);
    Check::new().err(&result, "gave up after 2 attempts: timed out");
}

fn a_context_that_has_ended_gets_no_attempt() {
    let result = Retry::fixed(MS).run(&cancelled(), flaky(1));
    Check::new().err(&result, Matcher::of_type::<Cancelled>());
}

fn a_long_attempt_starts_the_count_over() {
    let (check, ctx) = (Check::new(), Context::new());
    let retry = Retry::fixed(Duration::ZERO).attempts(3);
    let (time, mut attempt) = (scaled(300 * MS), flaky(0));
    let mut lengths = [Duration::ZERO, Duration::ZERO, time].into_iter();
    let result = retry.clone().reset_after(time).run(&ctx, |ctx| {
        ctx.sleep(lengths.next().unwrap_or_default())?;
        attempt(ctx)
    });
    check.err(&result, "gave up after 3 attempts: code 5");
    check.err(
        &retry.reset_after(Duration::MAX).run(&ctx, flaky(0)),
        "code 3",
    );
}

fn a_long_attempt_starts_the_pauses_over() {
    // Doubled so often, the pauses would last for years.
    let retry = Retry::exponential(MS, Duration::MAX).reset_after(Duration::ZERO);
    assert_eq!(retry.run(&Context::new(), flaky(50)).unwrap(), 50);
}

fn a_panic_is_not_retried() {
    let attempt = |_: &Context| -> anyhow::Result<()> { panic!("boom") };
    let result = catch(|| Retry::fixed(MS).run(&Context::new(), attempt));
    Check::new().err(&result, "boom");
}

pub fn works_in_a_task(backend: impl Backend<usize> + Clone) {
    let check = Check::new();
    let values = backend.scope(|g| g.spawn(|ctx| Retry::exponential(MS, MS).run(ctx, flaky(3))));
    check.equal(check.ok(values), [3]);

    let failed = Flag::new();
    check.ok(backend.scope(|g| {
        g.spawn(|ctx| {
            Retry::fixed(Duration::MAX).run(ctx, |_| {
                failed.set();
                Err(Code(1).into())
            })
        });
        failed.wait();
        g.context().cancel();
        let result = g.completed().next().unwrap().result;
        check.err(&result, "cancelled: attempt 1 failed: code 1");
        check.equal(result.unwrap_err().kind(), ErrorKind::Cancelled);
    }));

    // The first task to give up has nothing to add to the timeout, which must leave time to start.
    let (tried, mut timeout) = (Flag::new(), 20 * MS);
    let errors = loop {
        let result = backend.clone().timeout(timeout).scope(|g| {
            g.spawn(|ctx| until_cancelled(ctx).map(|()| 0));
            g.spawn(|ctx| {
                Retry::fixed(Duration::MAX).run(ctx, |_| {
                    tried.set();
                    Err(refused().into())
                })
            });
        });
        if tried.is_set() {
            break result.unwrap_err();
        }
        timeout *= 2;
    };
    check.equal(
        errors.to_string(),
        "task 1: timed out: attempt 1 failed: connection refused",
    );
    check.equal(errors.first().kind(), ErrorKind::TimedOut);
    check.equal(errors.cancelled(), 2);
    check.equal(errors.find().map(io::Error::kind), Some(refused().kind()));
    check.is_true(errors.find::<Cancelled>().is_some());
}

fn refused() -> io::Error {
    io::ErrorKind::ConnectionRefused.into()
}

fn a_scopes_body_keeps_its_last_error_too() {
    let result = Threads::new().try_scope(|g| {
        g.spawn(until_cancelled);
        Retry::fixed(Duration::MAX).run(g.context(), |ctx| {
            ctx.cancel();
            fail(1)
        })
    });
    Check::new().err(&result, "cancelled: attempt 1 failed: code 1");
}

fn the_last_error_does_not_bury_the_cause_of_a_cancellation() {
    let result = Threads::new().scope(|g| {
        g.spawn(|ctx| {
            Retry::fixed(Duration::MAX).run(ctx, |_| {
                g.context().cancel_with(refused());
                fail(1)
            })
        });
    });
    assert!(result.unwrap_err().find::<io::Error>().is_some());
}

fn it_works_on_threads() {
    works_in_a_task(Threads::new());
}

fn it_works_on_pthreads() {
    works_in_a_task(Pthreads::new());
}

fn a_cancelled_retry_of_a_group_has_given_up() {
    let result = Threads::new().scope(|outer| {
        outer.spawn(|ctx| {
            Retry::fixed(Duration::MAX).run(ctx, |_| {
                outer.context().cancel();
                Ok(Threads::new().scope(|inner| inner.spawn(|_| fail(1)))?)
            })
        });
    });
    let errors = result.unwrap_err();
    assert_eq!(errors.first().kind(), ErrorKind::Cancelled, "{errors}");
}
