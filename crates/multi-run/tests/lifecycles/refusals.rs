//! What happens when the OS refuses a thread or a descriptor.

use crate::support::{MS, until_cancelled};
use multi_assert::{Check, Matcher};
use multi_run::prelude::*;
use multi_testkit::{Case, Counter, cases};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SIGTERM, SigHandler, signal};
use std::time::Duration;
use std::{env, fs, io};

pub fn all() -> Vec<Case> {
    cases![
        no_actor_runs_without_any_thread,
        no_actor_runs_if_the_last_interrupt_lacks_a_thread,
        a_service_without_a_thread_has_not_started,
        a_schedule_reports_each_refused_run_and_goes_on,
        retries_and_plain_schedules_need_no_thread,
        shutdown_signal_leaves_signals_alone_until_it_succeeds,
    ]
}

/// Lowers a soft limit, and returns what restores it.
fn lower(resource: Resource, to: u64) -> impl FnOnce() {
    let (soft, hard) = getrlimit(resource).unwrap();
    setrlimit(resource, to, hard).unwrap();
    move || setrlimit(resource, soft, hard).unwrap()
}

/// Leaves address space for only `threads` stacks, which unlike a limit on threads also binds root.
fn allow_threads(threads: u64) -> impl FnOnce() {
    const STACK: u64 = 1 << 30;
    // SAFETY: the case has not started a thread yet.
    unsafe { env::set_var("RUST_MIN_STACK", STACK.to_string()) };
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix("VmSize:"));
    let kib: u64 = size.unwrap().trim_end_matches("kB").trim().parse().unwrap();
    lower(
        Resource::RLIMIT_AS,
        kib * 1024 + threads * STACK + STACK * 3 / 4,
    )
}

fn no_actor_runs_with(threads: u64) {
    let (check, calls) = (Check::new(), Counter::new());
    let _restore = allow_threads(threads);
    let execute = || {
        calls.increment();
        Ok(())
    };
    let result = Actors::new()
        .add("a", execute, |_| _ = calls.increment())
        .add("b", execute, |_| _ = calls.increment())
        .on_slow_shutdown(Duration::ZERO, |_| _ = calls.increment())
        .run();
    check.err(&result, "raise the limit on threads");
    check.err(&result, Matcher::of_type::<io::Error>());
    let errors = result.unwrap_err();
    check.equal(errors.first().kind(), ErrorKind::NotStarted);
    check.equal(
        errors.first().name(),
        Some(if threads < 2 { "a" } else { "b" }),
    );
    check.equal(calls.get(), 0);
}

fn no_actor_runs_without_any_thread() {
    no_actor_runs_with(0);
}

fn no_actor_runs_if_the_last_interrupt_lacks_a_thread() {
    no_actor_runs_with(3);
}

fn a_service_without_a_thread_has_not_started() {
    let check = Check::new();
    let restore = allow_threads(0);
    let services = [Duration::ZERO, Duration::MAX]
        .map(|period| Service::new().hand_off(period).on_error(|_| false));
    for service in &services {
        let result = service.start(until_cancelled);
        check.err(&result, "raise the limit on threads");
        check.equal(result.unwrap_err().kind(), ErrorKind::NotStarted);
        check.is_true(!service.is_running());
        check.ok(service.run(|_| Ok(())));
    }
    restore();
    check.ok(services[0].start(until_cancelled));
}

fn a_schedule_reports_each_refused_run_and_goes_on() {
    let (check, ctx, reports) = (Check::new(), Context::new(), Counter::new());
    let _restore = allow_threads(1);
    let schedule = Schedule::every(MS)
        .overrun(Overrun::Overlap)
        .on_error(|error| {
            check.equal(error.kind(), ErrorKind::NotStarted);
            if reports.increment() == 3 {
                ctx.cancel();
            }
        });
    check.ok(schedule.run(&ctx, until_cancelled));
    check.is_true(reports.get() >= 3);
}

fn retries_and_plain_schedules_need_no_thread() {
    let (ctx, calls) = (Context::new(), Counter::new());
    let _restore = allow_threads(0);
    let attempt = |_: &Context| {
        anyhow::ensure!(calls.increment() == 3);
        ctx.cancel();
        Ok(())
    };
    let job = |ctx: &Context| Retry::fixed(MS).run(ctx, attempt);
    Schedule::every(MS).run(&ctx, job).unwrap();
    assert_eq!(calls.get(), 3);
}

fn shutdown_signal_leaves_signals_alone_until_it_succeeds() {
    let check = Check::new();
    let restore = allow_threads(0);
    check.err(&shutdown_signal(), "raise the limit on threads");
    restore();
    // SAFETY: the default action is a valid handler.
    let before = unsafe { signal(SIGTERM, SigHandler::SigDfl) };
    check.is_true(matches!(before, Ok(SigHandler::SigDfl)));

    let shutdown = check.ok(shutdown_signal());
    crate::support::send(std::process::id(), SIGTERM);
    shutdown.wait();
}
