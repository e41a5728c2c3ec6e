//! Signals, retries and schedules together with `Processes`.

use crate::support::{MS, send, until_cancelled};
use multi_assert::Check;
use multi_proc::Processes;
use multi_run::Signal;
use multi_run::prelude::*;
use multi_testkit::{Case, Counter, cases};
use nix::sys::signal::{self, SIGINT, SIGTERM};
use std::process;
use std::time::Duration;

pub fn all() -> Vec<Case> {
    cases![
        forking_works_before_and_after_a_signal,
        forking_works_after_actors_and_services_and_in_a_job,
        ctrl_c_to_the_process_group_is_one_clean_cancellation,
        sigterm_to_the_process_group_is_one_clean_cancellation,
        a_task_can_call_shutdown_signal,
        retry_works_in_a_task,
    ]
}

fn fork_once() -> anyhow::Result<()> {
    let pids = Processes::new().scope(|g| g.spawn(|_| Ok(process::id())))?;
    anyhow::ensure!(pids[0] != process::id());
    Ok(())
}

fn forking_works_before_and_after_a_signal() -> anyhow::Result<()> {
    let shutdown = shutdown_signal()?;
    fork_once()?;
    send(process::id(), SIGTERM);
    shutdown.wait();
    fork_once()
}

fn forking_works_after_actors_and_services_and_in_a_job() -> anyhow::Result<()> {
    Actors::new().add("a", || Ok(()), |_| ()).run()?;
    let service = Service::new().hand_off(Duration::ZERO);
    service.start(until_cancelled)?;
    service.stop();
    service.run(|_| fork_once())?;

    let (check, ctx) = (Check::new(), Context::new());
    Schedule::every(MS).run(&ctx, |_| {
        check.equal(fork_once().map_err(|error| error.to_string()), Ok(()));
        ctx.cancel();
        Ok(())
    })
}

fn signal_the_whole_group(number: signal::Signal, signal: Signal) {
    let group = nix::unistd::getpgrp();
    assert_eq!(
        group.as_raw().cast_unsigned(),
        process::id(),
        "the case leads its own group"
    );

    let (check, shutdown) = (Check::new(), shutdown_signal().unwrap());
    let (running, cleaned_up) = (Counter::new(), Counter::new());
    let backend = Processes::new().parent(&shutdown).grace(Duration::MAX);
    let result = backend.scope(|g| {
        for _ in 0..4 {
            g.spawn(|ctx| {
                running.increment();
                ctx.wait();
                cleaned_up.increment();
                Ok(ctx.check()?)
            });
        }
        running.wait_for(4);
        // The group is this process and its tasks.
        signal::killpg(group, number).unwrap();
    });
    let errors = result.unwrap_err();
    check.equal((errors.len(), errors.cancelled()), (1, 4));
    check.equal(errors.first().kind(), ErrorKind::Cancelled);
    check.equal(errors.find(), Some(&signal));
    check.equal(cleaned_up.get(), 4);
}

fn ctrl_c_to_the_process_group_is_one_clean_cancellation() {
    signal_the_whole_group(SIGINT, Signal::Interrupt);
}

fn sigterm_to_the_process_group_is_one_clean_cancellation() {
    signal_the_whole_group(SIGTERM, Signal::Terminate);
}

fn a_task_can_call_shutdown_signal() {
    let (check, shutdown) = (Check::new(), shutdown_signal().unwrap());
    let causes = Processes::new().parent(&shutdown).scope(|g| {
        g.spawn(|_| {
            let own = shutdown_signal()?;
            send(process::id(), SIGTERM);
            Ok(until_cancelled(&own).unwrap_err().to_string())
        });
    });
    check.equal(check.ok(causes), ["cancelled: received SIGTERM"]);
    check.is_true(!shutdown.is_cancelled());
}

fn retry_works_in_a_task() {
    crate::retry::works_in_a_task(Processes::new().grace(Duration::MAX));
}
