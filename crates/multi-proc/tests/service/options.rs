//! The options that keep a long-lived pool in shape.

use crate::gate::{Gate, NEVER, double, kind, pid};
use crate::state::one;
use crate::support::{BRIEF, MB, assert_no_children, assert_says, hang, has_ended};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases, eventually};
use std::hint::black_box;
use std::path::PathBuf;
use std::process::{self, Command};
use std::sync::OnceLock;
use std::time::Duration;
use std::{env, fs, thread};

const NAME: &str = "MULTI_TEST_THREADS";
static AT_START: OnceLock<Option<String>> = OnceLock::new();

pub fn before_init() {
    AT_START.get_or_init(|| env::var(NAME).ok());
}

fn idle_workers_leave_and_start_again_on_demand() {
    let pool = Pool::builder()
        .workers(2)
        .idle_timeout(BRIEF)
        .build()
        .unwrap();
    for _ in 0..2 {
        let worker = pid(&pool);
        eventually("they leave", || {
            pool.stats().workers == 0 && has_ended(worker)
        });
    }
    let [(first, _a), (second, _b)] = [(); 2].map(|()| Gate::occupy(&pool));
    thread::sleep(5 * BRIEF);
    assert!(!has_ended(first.reached()) && !has_ended(second.reached()));
    assert_eq!(pool.stats().restarts, 0);
}

fn no_call_is_lost_to_a_worker_that_is_leaving() {
    for timeout in [Duration::ZERO, Duration::from_millis(1)] {
        let pool = Pool::builder()
            .workers(2)
            .idle_timeout(timeout)
            .build()
            .unwrap();
        for n in 0..60 {
            thread::sleep(Duration::from_micros(fastrand::u64(..2500)));
            let ctx = Context::new();
            let result = match fastrand::bool() {
                true => pool.submit(&ctx, n, double).wait(),
                false => pool.call(&ctx, n, double),
            };
            assert_eq!(result.unwrap(), 2 * n);
        }
    }
}

/// A worker that captures output waits for the parent before it can take its first task.
fn no_worker_is_sent_away_as_idle_while_a_call_waits() {
    let builder = one().idle_timeout(Duration::ZERO).capture_output(100);
    let (pool, ctx) = (builder.build().unwrap(), Context::new());
    for n in 0..20_u32 {
        assert_eq!(pool.call(&ctx, n, |_, n| Ok(n + 1)).unwrap(), n + 1);
    }
}

fn the_longest_idle_timeout_is_never() {
    let pool = one().idle_timeout(Duration::MAX).build().unwrap();
    assert_eq!(pid(&pool), pid(&pool));
}

fn env_is_set_before_the_worker_starts_and_only_there() {
    let pool = one()
        .recycle_after(1)
        .env(NAME, "9")
        .env(NAME, "1")
        .build()
        .unwrap();
    let seen = |_: &Context, ()| Ok((AT_START.get().unwrap().clone(), env::var("PATH").ok()));
    for result in pool.map(&Context::new(), [(); 2], seen) {
        assert_eq!(result.unwrap(), (Some("1".into()), env::var("PATH").ok()));
    }
    assert_eq!(env::var_os(NAME), None);
}

fn a_variable_that_cannot_be_set_fails_build() {
    for (name, value) in [("", "1"), ("A=B", "1"), ("A\0", "1"), ("A", "1\0")] {
        let error = one().env(name, value).build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotStarted);
        assert_says(&error, "env");
    }
    assert_no_children();
}

fn leak(_: &Context, bytes: usize) -> anyhow::Result<u32> {
    black_box(vec![1_u8; bytes].leak());
    Ok(process::id())
}

fn recycle_above_replaces_a_worker_that_has_grown_since_it_was_ready() {
    let builder = one()
        .recycle_above(40 * MB)
        .on_start(|| leak(&Context::new(), 60 * MB).map(drop));
    let (pool, ctx) = (builder.build().unwrap(), Context::new());
    let first = pid(&pool);
    let freed = pool.call(&ctx, (), |_, ()| Ok(black_box(vec![1_u8; 80 * MB]).len()));
    freed.unwrap();
    assert_eq!(
        [(); 2].map(|()| pool.call(&ctx, 25 * MB, leak).unwrap()),
        [first; 2]
    );
    assert_ne!(pid(&pool), first);
}

/// Which worker has run each of `count` tasks that leak `bytes`.
fn leakers(builder: multi_proc::PoolBuilder, bytes: usize, count: usize) -> Vec<u32> {
    let task = |ctx: &Context, bytes| leak(ctx, bytes).map(|_| process::id());
    let results = (builder.build().unwrap()).map(&Context::new(), vec![bytes; count], task);
    let mut pids = Vec::from_iter(results.into_iter().map(Result::unwrap));
    pids.dedup();
    pids
}

fn a_worker_is_recycled_at_a_quarter_of_its_memory_limit_unless_recycle_above_is_set() {
    let limited = one().memory_limit(80 * MB);
    assert_eq!(leakers(limited.clone(), 8 * MB, 15).len(), 5);
    assert_eq!(
        leakers(limited.recycle_above(usize::MAX), 8 * MB, 15).len(),
        1
    );
}

fn recycle_above_works_without_the_right_to_open_files() {
    let forbid = || {
        use nix::sys::resource::{Resource::RLIMIT_NOFILE, setrlimit};
        Ok(setrlimit(RLIMIT_NOFILE, 0, 0)?)
    };
    let builder = one().on_start(forbid).recycle_above(20 * MB);
    assert_eq!(leakers(builder, 8 * MB, 15).len(), 5);
}

/// Uses `time` of CPU.
pub fn burn(_: &Context, time: Duration) -> anyhow::Result<u32> {
    let used = || {
        nix::time::ClockId::CLOCK_PROCESS_CPUTIME_ID
            .now()
            .map(Duration::from)
    };
    let start = used()?;
    while used()? - start < time {}
    Ok(process::id())
}

fn cpu_limit_counts_for_each_task() {
    let (pool, ctx) = (
        one().cpu_limit(Duration::from_secs(1)).build().unwrap(),
        Context::new(),
    );
    let worker = pid(&pool);
    for _ in 0..4 {
        assert_eq!(
            pool.call(&ctx, Duration::from_millis(600), burn).unwrap(),
            worker
        );
    }
    let spun = pool.submit(&ctx, NEVER, burn).wait();
    assert_eq!(
        kind(spun),
        ErrorKind::Crashed {
            signal: libc::SIGXCPU
        }
    );
    assert_ne!(pid(&pool), worker);
}

/// Starts a command that would last for a minute, and leaves its id at `path`.
pub fn start_sleeper(path: PathBuf) -> anyhow::Result<()> {
    let sleeper = Command::new("sleep").arg("60").spawn()?.id();
    let draft = path.with_extension("draft");
    fs::write(&draft, sleeper.to_string())?;
    Ok(fs::rename(draft, path)?)
}

fn kill_descendants_acts_when_a_worker_is_killed_or_leaves() {
    let pool = one().kill_descendants().grace(BRIEF).build().unwrap();
    let (ctx, [killed, left]) = (Context::new(), [Gate::new(), Gate::new()]);
    let call = pool.submit(
        &ctx,
        killed.path().join("pid"),
        |_, path| -> anyhow::Result<()> {
            start_sleeper(path)?;
            hang()
        },
    );
    assert!(!has_ended(killed.reached()));
    drop(call);
    eventually("the command is killed", || has_ended(killed.reached()));

    pool.call(&ctx, left.path().join("pid"), |_, path| start_sleeper(path))
        .unwrap();
    assert!(!has_ended(left.reached()));
    drop(pool);
    eventually("the command is killed", || has_ended(left.reached()));
}

pub fn cases() -> Vec<Case> {
    let mut cases = cases![
        idle_workers_leave_and_start_again_on_demand,
        no_call_is_lost_to_a_worker_that_is_leaving,
        no_worker_is_sent_away_as_idle_while_a_call_waits,
        the_longest_idle_timeout_is_never,
        env_is_set_before_the_worker_starts_and_only_there,
        a_variable_that_cannot_be_set_fails_build,
        recycle_above_replaces_a_worker_that_has_grown_since_it_was_ready,
        a_worker_is_recycled_at_a_quarter_of_its_memory_limit_unless_recycle_above_is_set,
        recycle_above_works_without_the_right_to_open_files,
        kill_descendants_acts_when_a_worker_is_killed_or_leaves,
    ];
    let slow = cases![cpu_limit_counts_for_each_task].into_iter();
    cases.extend(slow.map(|case| case.timeout(Duration::from_secs(120))));
    cases
}
