//! The exact times of ticks are tested beside `Ticks`, on a clock that the test moves.

use crate::support::{Code, MS, cancelled, fail, until_cancelled};
use multi_assert::Check;
use multi_run::prelude::*;
use multi_testkit::{Case, Counter, cases};
use std::sync::Mutex;
use std::time::{Duration, Instant};

pub fn all() -> Vec<Case> {
    cases![
        a_zero_period_is_refused,
        a_context_that_has_ended_gets_no_run,
        an_endless_period_ticks_only_if_told_to_at_once,
        no_run_comes_before_its_tick,
        the_condition_is_asked_at_each_tick,
        only_overlap_runs_beside_a_slow_run,
        failures_and_panics_are_reported_and_the_schedule_goes_on,
        after_the_end_only_real_failures_are_reported,
        failures_are_printed_if_nobody_takes_them,
    ]
}

const POLICIES: [Overrun; 3] = [Overrun::Skip, Overrun::Delay, Overrun::Overlap];

fn never(_: &Context) -> anyhow::Result<()> {
    std::process::abort()
}

fn a_zero_period_is_refused() {
    let result = Schedule::every(Duration::ZERO).run(&Context::new(), never);
    Check::new().err(&result, "period is zero");
}

fn a_context_that_has_ended_gets_no_run() {
    for overrun in POLICIES {
        let schedule = Schedule::every(MS).immediately().overrun(overrun);
        schedule.run(&cancelled(), never).unwrap();
    }
}

fn an_endless_period_ticks_only_if_told_to_at_once() {
    for overrun in POLICIES {
        let schedule = Schedule::every(Duration::MAX).overrun(overrun);
        schedule
            .run(&Context::new().with_timeout(10 * MS), never)
            .unwrap();

        let (ctx, runs) = (Context::new(), Counter::new());
        std::thread::scope(|s| {
            s.spawn(|| {
                runs.wait_for(1);
                ctx.cancel();
            });
            let job = |_: &Context| {
                runs.increment();
                Ok(())
            };
            schedule.immediately().run(&ctx, job).unwrap();
        });
        assert_eq!(runs.get(), 1);
    }
}

fn no_run_comes_before_its_tick() {
    for overrun in POLICIES {
        let (check, ctx, runs, start) =
            (Check::new(), Context::new(), Counter::new(), Instant::now());
        check.ok(Schedule::every(5 * MS).overrun(overrun).run(&ctx, |_| {
            let run = runs.increment() as u32;
            check.is_true(start.elapsed() >= run * 5 * MS);
            if run == 5 {
                ctx.cancel();
            }
            Ok(())
        }));
        check.is_true(runs.get() >= 5);
    }
}

fn the_condition_is_asked_at_each_tick() {
    let (ctx, asked, ran_at) = (Context::new(), Counter::new(), Mutex::new(Vec::new()));
    let schedule = Schedule::every(MS).when(|| asked.increment() % 3 == 0);
    let job = |_: &Context| {
        ran_at.lock().unwrap().push(asked.get());
        if asked.get() == 9 {
            ctx.cancel();
        }
        Ok(())
    };
    schedule.run(&ctx, job).unwrap();
    assert_eq!(*ran_at.lock().unwrap(), [3, 6, 9]);
}

fn only_overlap_runs_beside_a_slow_run() {
    for overrun in POLICIES {
        let (ctx, begun, ended, most) = (
            Context::new(),
            Counter::new(),
            Counter::new(),
            Counter::new(),
        );
        let job = |_: &Context| {
            let run = begun.increment();
            most.raise_to(run.saturating_sub(ended.get()));
            match overrun {
                Overrun::Overlap => begun.wait_for(3),
                _ => std::thread::sleep(5 * MS),
            }
            if run == 3 {
                ctx.cancel();
            }
            ended.increment();
            Ok(())
        };
        Schedule::every(MS).overrun(overrun).run(&ctx, job).unwrap();
        let check = Check::new();
        check.equal(most.get() > 1, overrun == Overrun::Overlap);
        check.equal(ended.get(), begun.get());
    }
}

fn failures_and_panics_are_reported_and_the_schedule_goes_on() {
    for overrun in POLICIES {
        let (ctx, asked, runs) = (Context::new(), Counter::new(), Counter::new());
        let reports = Mutex::new(Vec::new());
        let schedule = Schedule::every(MS)
            .overrun(overrun)
            .when(|| asked.increment() > 1 || panic!("condition"))
            .on_error(|error| {
                let mut reports = reports.lock().unwrap();
                reports.push(error.to_string().rsplit(": ").next().unwrap().to_owned());
                if reports.len() == 4 {
                    ctx.cancel();
                }
                drop(reports);
                panic!("even this does not stop it");
            });
        let job = |ctx: &Context| match runs.increment() {
            1 => fail(1),
            2 => panic!("job"),
            3 => {
                ctx.cancel_with(Code(3));
                until_cancelled(ctx)
            }
            _ => until_cancelled(ctx),
        };
        schedule.run(&ctx, job).unwrap();
        let mut reports = reports.lock().unwrap();
        reports.sort();
        assert_eq!(*reports, ["code 1", "code 3", "condition", "job"]);
    }
}

fn after_the_end_only_real_failures_are_reported() {
    for (last, want) in [(until_cancelled as fn(&Context) -> _, 0), (|_| fail(1), 1)] {
        let (ctx, reports) = (Context::new(), Counter::new());
        let schedule = Schedule::every(MS).on_error(|_| _ = reports.increment());
        let job = |own: &Context| {
            ctx.cancel();
            last(own)
        };
        schedule.run(&ctx, job).unwrap();
        assert_eq!(reports.get(), want);
    }
}

fn failures_are_printed_if_nobody_takes_them() {
    let output = multi_testkit::program("failing job").output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(stderr, "a scheduled job failed: task 0: code 1\n");
}

pub fn failing_job() -> anyhow::Result<()> {
    let ctx = Context::new();
    Schedule::every(MS).run(&ctx, |_| {
        ctx.cancel();
        fail(1)
    })
}
