//! Records of `log`, through `env_logger`.

use super::Written;
use crate::gate::{Gate, hold, kind};
use crate::support::{BRIEF, MB, hang, read_null};
use futures_executor::block_on;
use log::{LevelFilter, Log, Metadata, Record};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases, eventually, scaled};
use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

fn env_logger(filter: &str, written: &Written) -> env_logger::Builder {
    let mut builder = env_logger::Builder::new();
    builder.parse_filters(filter);
    builder.target(env_logger::Target::Pipe(Box::new(written.clone())));
    builder.format(|out, record| writeln!(out, "{}", record.args()));
    builder
}

fn set_logger(filter: &str) -> Written {
    let written = Written::default();
    env_logger(filter, &written).init();
    written
}

fn say(_: &Context, text: String) -> anyhow::Result<()> {
    log::info!("{text}");
    Ok(())
}

fn pools() -> [Pool; 2] {
    let builder = Pool::builder().workers(1).grace(BRIEF);
    [builder.clone(), builder.fork_each_call()].map(|it| it.build().unwrap())
}

fn a_record_is_the_same_as_on_a_thread() {
    let written = Written::default();
    let mut builder = env_logger("trace,multi_proc=off", &written);
    builder.format(|out, it| {
        let place = (it.module_path(), it.file(), it.line());
        write!(
            out,
            "{} {} {place:?} {}",
            it.level(),
            it.target(),
            it.args()
        )?;
        env_logger::fmt::default_kv_format(out, it.key_values())?;
        writeln!(out)
    });
    builder.init();
    let task = |_: &Context, ()| {
        log::error!("é {}", 1);
        log::trace!(target: "other", n = -5, name = "x", list:? = [1, 2]; "two\nlines \x1b[0m");
        Ok(())
    };
    task(&Context::new(), ()).unwrap();
    let expected = written.take();
    assert!(
        expected[2].ends_with("n=-5 name=x list=[1, 2]"),
        "{expected:?}"
    );
    for pool in pools() {
        pool.call(&Context::new(), (), task).unwrap();
        assert_eq!(written.take(), expected);
    }
}

fn records_come_before_the_outcome_in_every_kind_of_call() {
    let (written, ctx) = (set_logger("service=info"), Context::new());
    for pool in pools() {
        for n in (0..30).map(|n: u32| n.to_string()) {
            let check = || assert_eq!(written.take(), [&*n]);
            pool.call(&ctx, n.clone(), say).unwrap();
            check();
            pool.submit(&ctx, n.clone(), say).wait().unwrap();
            check();
            block_on(pool.submit(&ctx, n.clone(), say)).unwrap();
            check();
            pool.map_each(&ctx, [n.clone()], say, |_| check());
            pool.stream(&ctx, [n.clone()], say, |all| all.for_each(|_| check()));
            let stream =
                || pool.submit_streaming::<_, ()>(&ctx, n.clone(), |ctx, n, _| say(ctx, n));
            assert!(block_on(stream().recv()).is_none());
            check();
            assert_eq!(stream().into_iter().count(), 0);
            check();
        }
    }
}

fn what_was_logged_before_a_crash_or_a_kill_comes_first() {
    let written = set_logger("service=info");
    let task = |_: &Context, crashes: bool| -> anyhow::Result<()> {
        (0..3000).for_each(|n| log::info!("{n}"));
        _ = crashes.then(read_null);
        hang()
    };
    let expected = Vec::from_iter((0..3000).map(|n| n.to_string()));
    for pool in pools() {
        let crashed = block_on(pool.submit(&Context::new(), true, task));
        assert!(matches!(kind(crashed), ErrorKind::Crashed { .. }));
        assert_eq!(written.take(), expected);
        let ctx = Context::new().with_timeout(scaled(Duration::from_millis(1500)));
        assert_eq!(kind(pool.call(&ctx, false, task)), ErrorKind::TimedOut);
        assert_eq!(written.take(), expected);
    }
}

fn records_come_while_the_task_runs_and_nobody_waits() {
    let (written, ctx) = (set_logger("service=info"), Context::new());
    let task = |ctx: &Context, gate| {
        log::info!("running");
        hold(ctx, gate).inspect_err(|_| log::info!("stopped"))
    };
    let has = |text| eventually(text, || written.take() == [text]);
    let builder = Pool::builder().workers(1).grace(crate::gate::NEVER);
    for pool in [builder.clone(), builder.fork_each_call()].map(|it| it.build().unwrap()) {
        let gate = Gate::new();
        let call = pool.submit(&ctx, gate.path(), task);
        has("running");
        drop(call);
        has("stopped");
        pool.stream(&ctx, [gate.path()], task, |_| has("running"));
        assert_eq!(written.take(), ["stopped"]);
    }
}

fn a_flood_from_several_threads_keeps_each_ones_order() {
    const EACH: usize = 5000;
    let written = set_logger("service=info");
    let task = |_: &Context, ()| {
        let flood = |name| (0..EACH).for_each(|n| log::info!("{name} {n} {:200}.", ""));
        thread::scope(|scope| (0..3).for_each(|name| _ = scope.spawn(move || flood(name))));
        Ok(())
    };
    for pool in pools() {
        block_on(pool.submit(&Context::new(), (), task)).unwrap();
        let mut counts = [0; 3];
        for line in written.take() {
            let mut numbers = line.split(' ').map(|it| it.parse::<usize>().unwrap());
            let count = &mut counts[numbers.next().unwrap()];
            assert_eq!(numbers.next(), Some(std::mem::replace(count, *count + 1)));
        }
        assert_eq!(counts, [EACH; 3]);
    }
}

fn a_long_record_is_whole_and_a_huge_one_says_what_it_lacks() {
    let (written, pool) = (set_logger("service=info"), Pool::new(1).unwrap());
    let task = |ctx: &Context, len: usize| say(ctx, "é".repeat(len / 2));
    pool.call(&Context::new(), 3 * MB, task).unwrap();
    assert!(written.take() == ["é".repeat(3 * MB / 2)]);
    pool.call(&Context::new(), 17 * MB, task).unwrap();
    assert!(written.take()[0].ends_with("é... (17760256 more bytes)"));
}

fn a_target_that_is_filtered_out_is_asked_about_once_and_never_sent() {
    /// How often the real logger is asked about the target `noisy`, and given a record of it.
    static NOISY: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
    struct Counting(env_logger::Logger);
    impl Log for Counting {
        fn enabled(&self, metadata: &Metadata<'_>) -> bool {
            NOISY[0].fetch_add((metadata.target() == "noisy").into(), SeqCst);
            self.0.enabled(metadata)
        }
        fn log(&self, record: &Record<'_>) {
            NOISY[1].fetch_add((record.target() == "noisy").into(), SeqCst);
            self.0.log(record);
        }
        fn flush(&self) {}
    }
    let written = Written::default();
    log::set_logger(Box::leak(Box::new(Counting(
        env_logger("app=debug", &written).build(),
    ))))
    .unwrap();
    log::set_max_level(LevelFilter::Debug);
    let task = |_: &Context, ()| {
        (0..10_000).for_each(|_| log::debug!(target: "noisy", "no"));
        log::trace!(target: "app", "no");
        log::debug!(target: "app", "yes");
        Ok(log::log_enabled!(target: "noisy", log::Level::Debug))
    };
    for pool in pools() {
        assert!(!pool.call(&Context::new(), (), task).unwrap());
        assert_eq!(written.take(), ["yes"]);
        assert_eq!(NOISY.each_ref().map(|it| it.swap(0, SeqCst)), [1, 0]);
    }
}

fn a_logger_or_a_level_that_is_set_after_the_pool_counts() {
    let (pools, ctx) = (pools(), Context::new());
    let say_on_both = |text: &str| {
        (pools.iter()).for_each(|it| it.call(&ctx, text.to_owned(), say).unwrap());
    };
    say_on_both("unheard");
    let written = set_logger("service=info");
    say_on_both("one");
    log::set_max_level(LevelFilter::Warn);
    say_on_both("unheard");
    log::set_max_level(LevelFilter::Info);
    say_on_both("two");
    assert_eq!(written.take(), ["one", "one", "two", "two"]);
}

fn a_worker_keeps_a_logger_of_its_own() {
    let ctx = Context::new();
    let sets_its_own = |_: &Context, ()| Ok(env_logger::try_init().is_ok());
    assert!(Pool::new(1).unwrap().call(&ctx, (), sets_its_own).unwrap());

    let written = set_logger("service=info");
    let own = Pool::builder()
        .workers(1)
        .capture_output(100)
        .on_start(|| Ok(env_logger::builder().parse_filters("info").try_init()?));
    let error = own.isolate((), |ctx, ()| -> anyhow::Result<()> {
        say(ctx, "its own".into())?;
        anyhow::bail!("no")
    });
    assert!(error.unwrap_err().output().unwrap().ends_with("its own\n"));
    assert_eq!(written.take(), [""; 0]);
}

fn a_state_logs_as_it_is_made_and_dropped() {
    struct State;
    impl Drop for State {
        fn drop(&mut self) {
            log::info!("dropped");
        }
    }
    let written = set_logger("service=info");
    let make = |works: bool| {
        log::info!("making");
        anyhow::ensure!(works);
        Ok(State)
    };
    let builder = Pool::builder().workers(1).grace(crate::gate::NEVER);
    let pool = builder.clone().build_with(true, make).unwrap();
    assert_eq!(written.take(), ["making"]);
    drop(pool);
    assert_eq!(written.take(), ["dropped"]);
    builder.build_with(false, make).unwrap_err();
    assert_eq!(written.take()[0], "making");
}

fn records_come_from_forks_and_pools_in_a_worker_and_from_an_idle_one() {
    let (written, gate) = (set_logger("service=info"), Gate::new());
    let pool = Pool::new(1).unwrap();
    let called = pool.call(&Context::new(), gate.path(), |ctx, gate| {
        Processes::new().scope(|g| g.spawn(|ctx| say(ctx, "group".into())))?;
        Processes::new().map(["map".to_owned()], say).remove(0)?;
        Pool::new(1)?.call(ctx, "pool".into(), say)?;
        thread::spawn(|| hold(&Context::new(), gate).map(|_| log::info!("idle")));
        Ok(())
    });
    called.unwrap();
    assert_eq!(written.take(), ["group", "map", "pool"]);
    gate.open();
    eventually("the thread has logged", || written.take() == ["idle"]);
}

pub fn cases() -> Vec<Case> {
    cases![
        a_record_is_the_same_as_on_a_thread,
        records_come_before_the_outcome_in_every_kind_of_call,
        what_was_logged_before_a_crash_or_a_kill_comes_first,
        records_come_while_the_task_runs_and_nobody_waits,
        a_flood_from_several_threads_keeps_each_ones_order,
        a_long_record_is_whole_and_a_huge_one_says_what_it_lacks,
        a_target_that_is_filtered_out_is_asked_about_once_and_never_sent,
        a_logger_or_a_level_that_is_set_after_the_pool_counts,
        a_worker_keeps_a_logger_of_its_own,
        a_state_logs_as_it_is_made_and_dropped,
        records_come_from_forks_and_pools_in_a_worker_and_from_an_idle_one,
    ]
}
