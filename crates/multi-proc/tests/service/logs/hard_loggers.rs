//! Loggers that block, panic or call the pool.

use crate::gate::{Gate, double, kind, note};
use crate::support::{BRIEF, hang};
use futures_executor::block_on;
use log::{LevelFilter, Log, Metadata, Record};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Counter, Flag, cases, eventually, scaled};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;
use std::time::Duration;

/// Has `log` called with the message of each record that a task logs.
fn set_logger(log: impl Fn(String) + Send + Sync + 'static) {
    struct Logger<F>(F);
    impl<F: Fn(String) + Send + Sync> Log for Logger<F> {
        fn enabled(&self, metadata: &Metadata<'_>) -> bool {
            metadata.target().starts_with("service")
        }
        fn log(&self, record: &Record<'_>) {
            if self.enabled(record.metadata()) {
                self.0(record.args().to_string());
            }
        }
        fn flush(&self) {}
    }
    log::set_logger(Box::leak(Box::new(Logger(log)))).unwrap();
    log::set_max_level(LevelFilter::Info);
}

fn log_kilobytes(_: &Context, count: usize) -> anyhow::Result<()> {
    (0..count).for_each(|n| log::info!("{n:1000}"));
    Ok(())
}

fn the_blocked_caller_calls_the_logger_or_else_one_thread() {
    let names = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&names);
    set_logger(move |_| seen.lock().unwrap().push(thread::current()));
    let (pools, ctx) = ([2, 2].map(|it| Pool::new(it).unwrap()), Context::new());
    pools[0].call(&ctx, 1000, log_kilobytes).unwrap();
    let callers = std::mem::take(&mut *names.lock().unwrap());
    assert!(callers.iter().all(|it| it.id() == thread::current().id()));

    let calls = Vec::from_iter((0..100).map(|n| pools[n % 2].submit(&ctx, 10, log_kilobytes)));
    calls.into_iter().try_for_each(block_on).unwrap();
    let others = names.lock().unwrap();
    assert_eq!((callers.len(), others.len()), (1000, 1000));
    assert!(
        others
            .iter()
            .all(|it| it.id() == others[0].id() && it.name() == Some("multi-log"))
    );
}

fn a_blocked_logger_holds_back_only_the_task_that_floods_it() {
    fn flood(_: &Context, gate: PathBuf) -> anyhow::Result<()> {
        for n in 0.. {
            log::info!("{n:1000}");
            note(&gate, "");
        }
        hang()
    }
    let (is_blocked, is_open, logged) = (Flag::new(), Flag::new(), Counter::new());
    let flags = (is_blocked.clone(), is_open.clone(), logged.clone());
    set_logger(move |_| {
        flags.0.set();
        flags.1.wait();
        flags.2.increment();
    });
    let (pool, gate) = (
        Pool::builder().workers(2).grace(BRIEF).build().unwrap(),
        Gate::new(),
    );
    let ctx = Context::new().with_timeout(scaled(Duration::from_secs(2)));
    let flooding = pool.submit(&ctx, gate.path(), flood);
    is_blocked.wait();

    assert_eq!(pool.call(&Context::new(), 1, double).unwrap(), 2);
    let crash = |_: &Context, ()| -> anyhow::Result<()> { std::process::abort() };
    block_on(pool.submit(&Context::new(), (), crash)).unwrap_err();
    block_on(pool.submit(&Context::new(), 1, log_kilobytes)).unwrap();
    assert_eq!(kind(block_on(flooding)), ErrorKind::TimedOut);
    drop(pool);

    let sent = gate.notes().len();
    assert!((1..1500).contains(&sent), "{sent}");
    is_open.set();
    eventually("nothing is lost", || logged.get() > sent);
}

fn a_logger_that_panics_loses_only_that_record() {
    let logged = Counter::new();
    let count = logged.clone();
    set_logger(move |_| {
        if count.increment().is_multiple_of(2) {
            std::panic::resume_unwind(Box::new(()));
        }
    });
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    pool.call(&ctx, 10, log_kilobytes).unwrap();
    block_on(pool.submit(&ctx, 10, log_kilobytes)).unwrap();
    assert_eq!(logged.get(), 20);
}

fn a_logger_may_call_the_pool_whose_only_worker_floods_it() {
    static POOL: OnceLock<Pool> = OnceLock::new();
    let answered = Counter::new();
    let count = answered.clone();
    set_logger(move |message| {
        let (pool, ctx) = (POOL.get().unwrap(), Context::new());
        let answer = match message.trim() {
            "1" => pool.call(&ctx, 2, double),
            // This one logs too, and the thread that would take its record is the present one.
            "2" => block_on(pool.submit(&ctx, 1, log_kilobytes)).map(|()| 4),
            _ => return,
        };
        assert_eq!(answer.unwrap(), 4);
        count.increment();
    });
    let (pool, ctx) = (POOL.get_or_init(|| Pool::new(1).unwrap()), Context::new());
    pool.call(&ctx, 3000, log_kilobytes).unwrap();
    assert_eq!(answered.get(), 2);
    let call = pool.submit(&ctx, 3000, log_kilobytes);
    answered.wait_for(4);
    block_on(call).unwrap();
}

fn a_caller_may_hold_the_lock_that_the_logger_takes() {
    let (has_begun, logged) = (Flag::new(), Counter::new());
    let flags = (has_begun.clone(), logged.clone());
    set_logger(move |_| {
        flags.0.set();
        io::stdout().flush().unwrap();
        flags.1.increment();
    });
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let stdout = io::stdout().lock();
    let call = pool.submit(&ctx, 3000, log_kilobytes);
    has_begun.wait();
    call.wait().unwrap();
    assert!(
        pool.map(&ctx, [1000, 1000], log_kilobytes)
            .iter()
            .all(Result::is_ok)
    );
    drop(stdout);
    logged.wait_for(5000);
}

pub fn cases() -> Vec<Case> {
    cases![
        the_blocked_caller_calls_the_logger_or_else_one_thread,
        a_blocked_logger_holds_back_only_the_task_that_floods_it,
        a_logger_that_panics_loses_only_that_record,
        a_logger_may_call_the_pool_whose_only_worker_floods_it,
        a_caller_may_hold_the_lock_that_the_logger_takes,
    ]
}
