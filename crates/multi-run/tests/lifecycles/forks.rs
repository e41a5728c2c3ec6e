//! Signals and services in a program that forks by itself.

use crate::support::{send, until_cancelled};
use multi_assert::Check;
use multi_run::prelude::*;
use multi_run::{Signal, catch};
use multi_runtime::ClosedGate;
use multi_testkit::{Case, cases};
use nix::sys::signal::{self, SIGINT, SIGTERM};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};
use std::os::unix::process::ExitStatusExt;
use std::process::{self, ExitStatus};
use std::time::Duration;

pub fn all() -> Vec<Case> {
    cases![
        a_child_that_is_signalled_alone_dies_and_the_parent_sees_nothing,
        a_child_keeps_the_deadlines_that_it_waits_for,
        a_child_can_listen_for_its_own_signals,
        a_child_that_listens_does_not_hear_its_parents_signal,
        an_inherited_service_is_not_running,
    ]
}

fn fork(child: impl FnOnce()) -> Pid {
    let gate = ClosedGate::when_alone(Duration::from_secs(5)).unwrap();
    let _gate = gate.expect("the other threads are at rest");
    // SAFETY: no other thread holds a lock.
    match unsafe { unistd::fork() }.unwrap() {
        // SAFETY: ends the child, which must not return into the parent's frames.
        ForkResult::Child => unsafe { libc::_exit(catch(child).is_err().into()) },
        ForkResult::Parent { child } => child,
    }
}

fn reap(pid: Pid) -> ExitStatus {
    ExitStatus::from_raw(match waitpid(pid, None).unwrap() {
        WaitStatus::Exited(_, code) => code << 8,
        WaitStatus::Signaled(_, signal, _) => signal as i32,
        other => panic!("the child has not ended: {other:?}"),
    })
}

/// Returns once the handler has.
fn raise(signal: signal::Signal) {
    signal::raise(signal).unwrap();
}

fn signal_of(context: &Context) -> Option<Signal> {
    context.wait();
    context.cause()?.downcast_ref().copied()
}

fn a_child_that_is_signalled_alone_dies_and_the_parent_sees_nothing() {
    // SAFETY: the default action runs no code. A shell starts background jobs with it ignored.
    unsafe { signal::signal(SIGINT, signal::SigHandler::SigDfl) }.unwrap();
    let (check, shutdown) = (Check::new(), shutdown_signal().unwrap());
    let children = [SIGINT, SIGTERM].map(|signal| (fork(|| raise(signal)), signal));
    for (child, signal) in children {
        check.equal(reap(child).signal(), Some(signal as i32));
    }
    check.is_true(!shutdown.is_cancelled());
    raise(SIGTERM);
    check.equal(signal_of(&shutdown), Some(Signal::Terminate));
}

fn a_child_keeps_the_deadlines_that_it_waits_for() {
    let ctx = Context::new().with_timeout(Duration::from_millis(200));
    let children = [fork(|| ctx.wait()), fork(|| ctx.child().wait())];
    assert!(children.into_iter().all(|child| reap(child).success()));
}

fn a_child_can_listen_for_its_own_signals() {
    let shutdown = shutdown_signal().unwrap();
    let child = fork(|| {
        let own = shutdown_signal().unwrap();
        send(process::id(), SIGTERM);
        assert_eq!(signal_of(&own), Some(Signal::Terminate));
    });
    assert!(reap(child).success());
    assert!(!shutdown.is_cancelled());
}

fn a_child_that_listens_does_not_hear_its_parents_signal() {
    let shutdown = shutdown_signal().unwrap();
    raise(SIGINT);
    shutdown.wait();
    let child = fork(|| {
        let own = shutdown_signal().unwrap();
        raise(SIGTERM);
        assert_eq!(signal_of(&own), Some(Signal::Terminate));
    });
    assert!(reap(child).success());
}

fn an_inherited_service_is_not_running() {
    let service = Service::new().hand_off(Duration::ZERO);
    let child = || {
        assert!(!service.is_running() && service.done().is_cancelled());
        service.start(until_cancelled).unwrap();
        service.stop();
    };
    let function = |_: &Context| {
        anyhow::ensure!(reap(fork(child)).success());
        Ok(())
    };
    service.run(function).unwrap();
}
