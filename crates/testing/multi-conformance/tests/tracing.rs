//! The cargo feature `tracing`, as a program's log shows it.

use multi_pthread::Pthreads;
use multi_run::Actors;
use multi_testkit::{Case, Flag, Suite, cases};
use multi_thread::prelude::*;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use tracing::{Subscriber, info, info_span};
use tracing_subscriber::fmt::format::FmtSpan;

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    fn subscriber(&self) -> impl Subscriber + Send + Sync + use<> {
        let log = self.clone();
        let format = tracing_subscriber::fmt().without_time().with_level(false);
        let format = format.with_target(false).with_span_events(FmtSpan::CLOSE);
        format.with_writer(move || log.clone()).finish()
    }

    fn global() -> Self {
        let log = Self::default();
        tracing::subscriber::set_global_default(log.subscriber()).unwrap();
        log
    }

    /// The lines since the last call.
    fn take(&self) -> Vec<String> {
        let text = String::from_utf8(std::mem::take(&mut self.0.lock().unwrap())).unwrap();
        text.lines().map(|line| line.trim().to_owned()).collect()
    }
}

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn work(_: &Context) -> anyhow::Result<()> {
    info!("work");
    Ok(())
}

/// One thread runs them all, each after its span has been left, so none can get it by luck.
fn each_task_has_the_span_of_its_own_spawn<B: Backend<()> + Default>() {
    let (log, go) = (Log::global(), Flag::new());
    let result = B::default().limit(1).scope(|g| {
        g.spawn(|_| {
            go.wait();
            Ok(())
        });
        info_span!("a").in_scope(|| g.spawn(work));
        g.spawn(work);
        info_span!("b").in_scope(|| g.spawn_named("named", work));
        info_span!("c").in_scope(|| assert!(g.try_spawn(work).is_ok()));
        go.set();
    });
    result.unwrap();
    let expected = "a: work,a: close,work,b: work,b: close,c: work,c: close";
    assert_eq!(log.take().join(","), expected);
}

fn spans_nest_through_groups<B: Backend<()> + Default>() {
    let log = Log::global();
    let inner = |_: &Context| {
        let _span = info_span!("inner").entered();
        Ok(B::default().scope(|g| g.spawn(work)).map(drop)?)
    };
    let result = info_span!("outer").in_scope(|| B::default().scope(|g| g.spawn(inner)));
    result.unwrap();
    let expected = ["outer:inner: work", "outer:inner: close", "outer: close"];
    assert_eq!(log.take(), expected);
}

fn a_panic_or_a_skip_closes_the_span<B: Backend<()> + Default>() {
    let log = Log::global();
    let result = B::default().limit(1).scope(|g| {
        info_span!("panics").in_scope(|| g.spawn(|_| panic!("expected")));
        g.spawn(work);
        assert_eq!(g.completed().count(), 2);
        g.context().cancel();
        info_span!("skipped").in_scope(|| g.spawn(work));
    });
    result.unwrap_err();
    assert_eq!(log.take(), ["panics: close", "work", "skipped: close"]);
}

fn maps_and_streams_run_in_the_span_of_the_call<B: Backend<()> + Default>() {
    let (log, backend) = (Log::global(), B::default().limit(2));
    let item = |ctx: &Context, _: u8| work(ctx);
    let _span = info_span!("call").entered();
    assert!(backend.map(0..9, item).iter().all(Result::is_ok));
    backend.map_each(0..9, item, drop);
    let input = (0..9).inspect(|_| info!("work"));
    backend.stream(input, item, |outcomes| outcomes.count());
    assert_eq!(log.take(), ["call: work"; 36]);
}

fn a_subscriber_of_one_thread_follows_its_span<B: Backend<()> + Default>() {
    let (global, local) = (Log::global(), Log::default());
    let result = B::default().limit(1).scope(|g| {
        tracing::subscriber::with_default(local.subscriber(), || {
            info_span!("local").in_scope(|| g.spawn(work));
        });
        g.spawn(work);
    });
    result.unwrap();
    assert_eq!(local.take(), ["local: work", "local: close"]);
    assert_eq!(global.take(), ["work"]);
}

fn a_forked_task_runs_in_the_span_of_its_spawn() {
    let log = Log::default();
    let task = |ctx: &Context| work(ctx).map(|()| log.take());
    let lines = tracing::subscriber::with_default(log.subscriber(), || {
        multi_proc::Processes::new().scope(|g| info_span!("request").in_scope(|| g.spawn(task)))
    });
    assert_eq!(lines.unwrap()[0].last().unwrap(), "request: work");
}

fn an_actor_runs_in_the_span_of_run() {
    let log = Log::global();
    let actors = Actors::new().add_task("actor", work);
    info_span!("daemon").in_scope(|| actors.run().unwrap());
    assert_eq!(log.take(), ["daemon: work", "daemon: close"]);
}

/// A log of the workers' events, with each pid replaced by the order in which it was first seen.
fn worker_events(work: impl FnOnce()) -> Vec<String> {
    let (log, mut pids) = (Log::default(), Vec::new());
    let writer = log.clone();
    let format = tracing_subscriber::fmt().without_time().with_target(false);
    let format = format.with_max_level(tracing::Level::DEBUG);
    tracing::subscriber::set_global_default(format.with_writer(move || writer.clone()).finish())
        .unwrap();
    work();
    let lines = log.take();
    let mut events = Vec::from_iter(lines.iter().map(|line| {
        let (event, pid) = line.split_once(" pid=").unwrap();
        if !pids.contains(&pid) {
            pids.push(pid);
        }
        format!("{} {event}", pids.iter().position(|&it| it == pid).unwrap())
    }));
    events.sort();
    events
}

const A_DEATH_AND_A_GOOD_END: [&str; 4] = [
    "0 DEBUG worker started",
    "0 WARN worker died: killed by SIGABRT",
    "1 DEBUG worker left",
    "1 DEBUG worker started",
];

fn abort_if(_: &Context, aborts: bool) -> anyhow::Result<()> {
    if aborts {
        std::process::abort()
    } else {
        Ok(())
    }
}

fn a_pool_reports_starts_and_deaths() {
    let events = worker_events(|| {
        let pool = multi_proc::Pool::new(1).unwrap();
        pool.call(&Context::new(), true, abort_if).unwrap_err();
        pool.call(&Context::new(), false, abort_if).unwrap();
    });
    assert_eq!(events, A_DEATH_AND_A_GOOD_END);
}

fn forks_report_starts_and_deaths() {
    let events = worker_events(|| {
        drop(
            multi_proc::Processes::new()
                .limit(1)
                .map([true, false], abort_if),
        )
    });
    assert_eq!(events, A_DEATH_AND_A_GOOD_END);
}

fn on_threads<B: Backend<()> + Default + 'static>() -> Vec<Case> {
    cases![
        each_task_has_the_span_of_its_own_spawn::<B>,
        spans_nest_through_groups::<B>,
        a_panic_or_a_skip_closes_the_span::<B>,
        maps_and_streams_run_in_the_span_of_the_call::<B>,
        a_subscriber_of_one_thread_follows_its_span::<B>,
    ]
}

fn main() -> ExitCode {
    Suite::new()
        .module("threads", on_threads::<Threads>())
        .module("pthreads", on_threads::<Pthreads>())
        .cases(cases![
            a_forked_task_runs_in_the_span_of_its_spawn,
            an_actor_runs_in_the_span_of_run,
            a_pool_reports_starts_and_deaths,
            forks_report_starts_and_deaths
        ])
        .run()
}
