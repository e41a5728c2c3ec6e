//! Signals from a service manager, a terminal or an operator.

use crate::host::{Host, arguments, directory_and_way, state, stay, worker_pid};
use crate::support::{announce, has_ended, signal};
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TaskError};
use multi_run::shutdown_signal;
use multi_testkit::{Suite, cases, eventually, scaled};
use nix::sys::signal::{self, SIGCONT, SIGPIPE, SIGTERM, SIGTSTP, SigHandler, Signal};
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::time::Duration;
use std::{process, thread};

fn set_action(signal: Signal, action: SigHandler) {
    // SAFETY: the handlers here only end the process.
    unsafe { signal::signal(signal, action) }.unwrap();
}

fn crash(signal: Signal) -> ErrorKind {
    let signal = signal as i32;
    ErrorKind::Crashed { signal }
}

fn kind(result: Result<(), TaskError>) -> Result<(), ErrorKind> {
    result.map_err(|error| error.kind())
}

/// A service that lets its running task finish after a signal.
fn drain() {
    let (dir, way) = directory_and_way();
    let shutdown = shutdown_signal().unwrap();
    let path = dir.join("shutdown");
    let _callback = shutdown.on_cancel(move || announce(&path));
    let [result] = way.run([dir], stay);
    print!("{:?}", kind(result));
}

fn drain_a_pool_that_is_older_than_the_handler() {
    let ((dir, _), pool) = (arguments(), Pool::new(1).unwrap());
    let (shutdown, path) = (shutdown_signal().unwrap(), dir.join("shutdown"));
    let _callback = shutdown.on_cancel(move || announce(&path));
    print!("{:?}", kind(pool.call(&Context::new(), dir, stay)));
}

fn outlives_sigterm_to_the_group(host: Host) {
    host.meet("task");
    host.signal_group(SIGTERM);
    host.meet("shutdown");
    host.go();
    assert_eq!(host.finish().1, "Ok(())");
}

fn sigterm_to_the_whole_group_is_the_parents_to_decide(way: Way) {
    outlives_sigterm_to_the_group(Host::start("drain", way.kind));
}

fn a_pool_built_before_shutdown_signal_outlives_sigterm_too() {
    outlives_sigterm_to_the_group(Host::start("drain_an_older_pool", ()));
}

fn a_worker_that_alone_gets_sigterm_dies(way: Way) {
    let host = Host::start("drain", way.kind);
    signal(host.meet("task"), libc::SIGTERM);
    assert_eq!(host.finish().1, format!("Err({:?})", crash(SIGTERM)));
}

fn run_without_a_handler() {
    let (dir, way) = directory_and_way();
    drop(way.run([dir], stay));
    // The task may be seen to die before this process does.
    crate::support::hang();
}

fn without_shutdown_signal_sigterm_to_the_group_ends_everything(way: Way) {
    let host = Host::start("run_without_a_handler", way.kind);
    let worker = host.meet("task");
    host.signal_group(SIGTERM);
    assert_eq!(host.finish().0.signal(), Some(libc::SIGTERM));
    eventually("the worker ends", || has_ended(worker));
}

fn a_forked_task_has_the_hosts_handler_unless_on_start_resets_it() {
    extern "C" fn leave(_: i32) {
        // SAFETY: the call takes no pointer.
        unsafe { libc::_exit(42) }
    }
    set_action(SIGTERM, SigHandler::Handler(leave));
    let end_on = |backend: Processes| {
        let mut results = backend.map([()], |_, ()| Ok(signal::raise(SIGTERM)?));
        kind(results.remove(0))
    };
    let reset = || {
        set_action(SIGTERM, SigHandler::SigDfl);
        Ok(())
    };
    assert_eq!(
        end_on(Processes::new()),
        Err(ErrorKind::Exited { code: 42 })
    );
    assert_eq!(
        end_on(Processes::new().on_start(reset)),
        Err(crash(SIGTERM))
    );
}

fn sigpipe_is_as_in_the_host(way: Way) {
    let write_to_nobody = |_: &Context, ()| {
        let (reader, mut writer) = io::pipe()?;
        drop(reader);
        Ok(writer.write_all(b".")?)
    };
    let end = || way.run([()], write_to_nobody).map(kind);
    assert_eq!(end(), [Err(ErrorKind::Failed)]);
    set_action(SIGPIPE, SigHandler::SigDfl);
    assert_eq!(end(), [Err(crash(SIGPIPE))]);
}

/// Longer than the limits of [`run_with_limits`], even once `cpu_limit` is rounded up.
fn pause() -> Duration {
    scaled(Duration::from_millis(2100))
}

fn run_with_limits() {
    let (dir, _) = arguments();
    set_action(SIGTSTP, SigHandler::SigDfl);
    let limit = scaled(Duration::from_secs(1));
    let wait = |ctx: &Context, name: &str| {
        announce(&dir.join(name));
        while !dir.join("go").exists() {
            ctx.sleep(Duration::from_millis(10))?;
        }
        // Time for the deadline to be noticed, but too little to reach one that had stood still.
        Ok(ctx.sleep(limit / 2)?)
    };
    let by_cpu = Processes::new().cpu_limit(limit).scope(|g| {
        g.spawn(|ctx| wait(ctx, "cpu_limit"));
        let backend = Processes::new().task_timeout(limit * 2);
        print!("{:?} ", kind(backend.map(["task_timeout"], wait).remove(0)));
    });
    print!("{:?}", by_cpu.map(drop));
}

fn time_after_ctrl_z_counts_for_a_timeout_but_not_for_cpu_limit() {
    let host = Host::start("run_with_limits", ());
    let tasks = ["cpu_limit", "task_timeout"].map(|name| host.meet(name));
    host.signal_group(SIGTSTP);
    for pid in [host.pid(), tasks[0]] {
        eventually("the job has stopped", || state(pid) == Some('T'));
    }
    thread::sleep(pause());
    host.go();
    host.signal_group(SIGCONT);
    assert_eq!(host.finish().1, "Err(TimedOut) Ok(())");
}

/// The ids of a pool's two workers.
fn both_workers(pool: &Pool) -> [u32; 2] {
    let dir = tempfile::tempdir().unwrap();
    let meet = |_: &Context, (mine, other): (PathBuf, PathBuf)| {
        announce(&mine);
        crate::support::wait_for_pid(&other);
        Ok(process::id())
    };
    let [a, b] = ["a", "b"].map(|name| dir.path().join(name));
    let call = |paths| pool.call(&Context::new(), paths, meet).unwrap();
    thread::scope(|scope| {
        let other = scope.spawn(|| call((a.clone(), b.clone())));
        [call((b.clone(), a.clone())), other.join().unwrap()]
    })
}

fn a_stopped_idle_worker_holds_up_no_call() {
    let pool = Pool::new(2).unwrap();
    let [a, b] = both_workers(&pool);
    for (stopped, other) in [(a, b), (b, a)] {
        signal(stopped, libc::SIGSTOP);
        eventually("the worker has stopped", || state(stopped) == Some('T'));
        for _ in 0..20 {
            assert_eq!(worker_pid(&pool), other);
            // The next call may find the worker awake or asleep.
            thread::sleep(Duration::from_micros(fastrand::u64(..2000)));
        }
        let pids = pool.map(&Context::new(), 0..100, |_, _: u8| Ok(process::id()));
        assert!(pids.into_iter().all(|pid| pid.unwrap() == other));
        signal(stopped, libc::SIGCONT);
    }
}

fn dropping_a_pool_ends_a_stopped_worker() {
    let pool = Pool::new(1).unwrap();
    let worker = worker_pid(&pool);
    signal(worker, libc::SIGSTOP);
    eventually("the worker has stopped", || state(worker) == Some('T'));
    drop(pool);
    assert_eq!(state(worker), None);
}

fn a_killed_idle_worker_is_reaped_without_a_call() {
    let pool = Pool::new(1).unwrap();
    let worker = worker_pid(&pool);
    signal(worker, libc::SIGKILL);
    eventually("the worker is reaped", || state(worker).is_none());
    assert_ne!(worker_pid(&pool), worker);
}

pub fn add(suite: Suite) -> Suite {
    let mut all = each_way![
        sigterm_to_the_whole_group_is_the_parents_to_decide,
        a_worker_that_alone_gets_sigterm_dies,
        without_shutdown_signal_sigterm_to_the_group_ends_everything,
        sigpipe_is_as_in_the_host,
    ];
    all.extend(cases![
        a_pool_built_before_shutdown_signal_outlives_sigterm_too,
        a_forked_task_has_the_hosts_handler_unless_on_start_resets_it,
        time_after_ctrl_z_counts_for_a_timeout_but_not_for_cpu_limit,
        a_stopped_idle_worker_holds_up_no_call,
        dropping_a_pool_ends_a_stopped_worker,
        a_killed_idle_worker_is_reaped_without_a_call,
    ]);
    suite
        .module("signals", all)
        .program("drain", drain)
        .program(
            "drain_an_older_pool",
            drain_a_pool_that_is_older_than_the_handler,
        )
        .program("run_without_a_handler", run_without_a_handler)
        .program("run_with_limits", run_with_limits)
}
