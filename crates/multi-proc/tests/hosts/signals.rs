//! Signals from a service manager, a terminal or an operator.

use crate::host::{Host, arguments, directory_and_way, state, stay, worker_pid};
use crate::support::{announce, has_ended, signal};
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TaskError};
use multi_run::shutdown_signal;
use multi_testkit::{Suite, cases, eventually, scaled};
use nix::sys::signal::{
    self, SIGCONT, SIGHUP, SIGINT, SIGPIPE, SIGTERM, SIGTSTP, SIGUSR1, SigHandler, Signal,
};
use std::io::{self, BufRead, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{process, thread};

fn set_action(signal: Signal, action: SigHandler) {
    // SAFETY: the handlers here make one system call.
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

/// A service with handlers of its own, which tell through a pipe as signal-hook's do.
fn handle_signals_itself() {
    static PIPE: OnceLock<io::PipeWriter> = OnceLock::new();
    extern "C" fn tell(_: i32) {
        PIPE.get().map(|pipe| nix::unistd::write(pipe, b"!"));
    }
    let ((dir, way), (reader, writer)) = (directory_and_way(), io::pipe().unwrap());
    PIPE.set(writer).unwrap();
    [SIGHUP, SIGINT, SIGTERM]
        .into_iter()
        .for_each(|signal| set_action(signal, SigHandler::Handler(tell)));
    let results = way
        .one_at_a_time()
        .run([dir.clone(), dir.clone(), dir], stay);
    nix::unistd::write(PIPE.get().unwrap(), b".").unwrap();
    let told = io::BufReader::new(reader)
        .split(b'.')
        .next()
        .unwrap()
        .unwrap();
    print!("{:?} {}", results.map(kind), told.len());
}

fn running_and_waiting_tasks_finish_after_a_signal_to_the_group(way: Way) {
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        let host = Host::start("handle_signals_itself", way.kind);
        host.meet("task");
        host.signal_group(signal);
        host.go();
        assert_eq!(host.finish().1, "[Ok(()), Ok(()), Ok(())] 1");
    }
}

fn a_worker_that_alone_gets_sigterm_finishes_its_task_and_leaves(way: Way) {
    let host = Host::start("handle_signals_itself", way.kind);
    let worker = host.meet("task");
    // The second is a copy of the first.
    (0..2).for_each(|_| signal(worker, libc::SIGTERM));
    host.go();
    eventually("another worker runs the rest", || {
        host.meet("task") != worker
    });
    assert_eq!(host.finish().1, "[Ok(()), Ok(()), Ok(())] 0");
}

fn a_later_sigterm_kills_it(way: Way) {
    let host = Host::start("drain", way.kind);
    let (worker, began) = (host.meet("task"), Instant::now());
    // It is not yet reaped while the host is stopped, so the pid stays its own.
    signal(host.pid(), libc::SIGSTOP);
    eventually("the host has stopped", || state(host.pid()) == Some('T'));
    eventually("the worker dies", || {
        signal(worker, libc::SIGTERM);
        has_ended(worker)
    });
    assert!(began.elapsed() > Duration::from_millis(500));
    signal(host.pid(), libc::SIGCONT);
    assert_eq!(host.finish().1, format!("Err({:?})", crash(SIGTERM)));
}

fn an_idle_worker_leaves_on_sigterm_and_is_replaced() {
    let pool = Pool::new(1).unwrap();
    let worker = worker_pid(&pool);
    signal(worker, libc::SIGTERM);
    eventually("it is replaced", || pool.stats().restarts == 1);
    assert_ne!(worker_pid(&pool), worker);
}

fn a_fork_for_each_call_and_its_worker_outlive_sigterm_too() {
    let (pool, dir) = (
        Pool::builder().workers(1).fork_each_call().build().unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let call = pool.submit(&Context::new(), dir.path().to_owned(), stay);
    crate::support::wait_for_pid(&dir.path().join("task"));
    set_action(SIGTERM, SigHandler::SigIgn);
    // The case leads its own group.
    signal::killpg(nix::unistd::Pid::this(), SIGTERM).unwrap();
    std::fs::write(dir.path().join("go"), "").unwrap();
    call.wait().unwrap();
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

extern "C" fn leave(_: i32) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::_exit(42) }
}

fn raise(_: &Context, signal: i32) -> anyhow::Result<()> {
    Ok(signal::raise(Signal::try_from(signal)?)?)
}

fn a_signal_that_a_task_sends_itself_has_its_default_effect(way: Way) {
    let signals = [SIGHUP, SIGINT, SIGTERM, SIGUSR1];
    signals
        .into_iter()
        .for_each(|signal| set_action(signal, SigHandler::Handler(leave)));
    let results = way.run(signals.map(|it| it as i32), raise);
    assert_eq!(results.map(kind), signals.map(|it| Err(crash(it))));
}

fn a_handler_that_on_start_sets_runs(way: Way) {
    let set = || {
        set_action(SIGTERM, SigHandler::Handler(leave));
        Ok(())
    };
    let [result] = way.on_start(set).run([libc::SIGTERM], raise);
    assert_eq!(kind(result), Err(ErrorKind::Exited { code: 42 }));
    let pool = Pool::builder()
        .workers(1)
        .on_start(set)
        .fork_each_call()
        .build();
    let result = pool.unwrap().call(&Context::new(), libc::SIGTERM, raise);
    assert_eq!(kind(result), Err(ErrorKind::Exited { code: 42 }));
}

fn a_task_has_its_own_shutdown_signal(way: Way) {
    let shutdown = shutdown_signal().unwrap();
    let [cause] = way.run([()], |ctx, ()| {
        let own = shutdown_signal()?;
        raise(ctx, libc::SIGINT)?;
        own.wait();
        Ok(own.cause().map(|it| it.to_string()))
    });
    assert_eq!(cause.unwrap().unwrap(), "received SIGINT");
    assert!(!shutdown.is_cancelled());
}

fn what_a_task_starts_has_the_defaults_but_for_what_the_program_ignores(way: Way) {
    let signals = [SIGHUP, SIGINT, SIGTERM];
    let deaths = || {
        let results = way.run(signals.map(|it| it as i32), |_, signal| {
            let script = format!("kill -{signal} $$");
            Ok(process::Command::new("sh")
                .args(["-c", &script])
                .status()?
                .signal())
        });
        results.map(Result::unwrap)
    };
    signals
        .into_iter()
        .for_each(|signal| set_action(signal, SigHandler::Handler(leave)));
    signal::SigSet::from(SIGTERM).thread_block().unwrap();
    assert_eq!(deaths(), signals.map(|it| Some(it as i32)));
    signals
        .into_iter()
        .for_each(|signal| set_action(signal, SigHandler::SigIgn));
    assert_eq!(deaths(), [None; 3]);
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
        running_and_waiting_tasks_finish_after_a_signal_to_the_group,
        a_worker_that_alone_gets_sigterm_finishes_its_task_and_leaves,
        a_later_sigterm_kills_it,
        a_signal_that_a_task_sends_itself_has_its_default_effect,
        a_handler_that_on_start_sets_runs,
        a_task_has_its_own_shutdown_signal,
        what_a_task_starts_has_the_defaults_but_for_what_the_program_ignores,
        without_shutdown_signal_sigterm_to_the_group_ends_everything,
        sigpipe_is_as_in_the_host,
    ];
    all.extend(cases![
        a_pool_built_before_shutdown_signal_outlives_sigterm_too,
        an_idle_worker_leaves_on_sigterm_and_is_replaced,
        a_fork_for_each_call_and_its_worker_outlive_sigterm_too,
        time_after_ctrl_z_counts_for_a_timeout_but_not_for_cpu_limit,
        a_stopped_idle_worker_holds_up_no_call,
        dropping_a_pool_ends_a_stopped_worker,
        a_killed_idle_worker_is_reaped_without_a_call,
    ]);
    suite
        .module("signals", all)
        .program("drain", drain)
        .program("handle_signals_itself", handle_signals_itself)
        .program(
            "drain_an_older_pool",
            drain_a_pool_that_is_older_than_the_handler,
        )
        .program("run_without_a_handler", run_without_a_handler)
        .program("run_with_limits", run_with_limits)
}
