//! Workers that keep their state clean by forking for each task.

use crate::gate::{NEVER, hold, kind, stick};
use crate::options::{burn, start_sleeper};
use crate::state::{Tally, one, tallies};
use crate::support::{BRIEF, MB, assert_no_children, assert_says, hang, has_ended, signal};
use multi_proc::prelude::*;
use multi_proc::{Descriptor, ErrorKind, PoolBuilder, StatefulPool, worker_index};
use multi_testkit::{Case, cases, eventually};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::parent_id;
use std::time::Duration;
use std::{fs, process, thread};

type Task = fn(&Context, &mut Tally, ()) -> anyhow::Result<()>;

fn forking() -> PoolBuilder {
    one().fork_each_call()
}

fn worker(pool: &StatefulPool<Tally>) -> u32 {
    pool.call(&Context::new(), (), |_, _, ()| Ok(parent_id()))
        .unwrap()
}

fn every_task_sees_the_state_as_it_was_made_and_only_the_worker_drops_it() {
    let (gate, pool, ctx) = tallies(forking().grace(NEVER));
    assert_eq!(pool.call(&ctx, 3, Tally::add).unwrap(), 3);
    let calls = [4, 5].map(|n| pool.submit(&ctx, n, Tally::add));
    assert_eq!(calls.map(|call| call.wait().unwrap()), [4, 5]);
    assert!(
        pool.map(&ctx, 0..100, Tally::add)
            .into_iter()
            .map(Result::unwrap)
            .eq(0..100)
    );
    assert_eq!(
        pool.call(&ctx, (), |_, _, ()| Ok(worker_index())).unwrap(),
        Some(0)
    );
    drop(pool);
    assert_eq!(gate.notes(), ["made", "dropped at 0"]);
    assert_no_children();
}

fn a_failure_costs_one_fork_and_no_new_start() {
    let (gate, pool, ctx) = tallies(forking().grace(BRIEF));
    let tasks: [(Task, ErrorKind); 4] = [
        (|_, _, ()| anyhow::bail!("expected"), ErrorKind::Failed),
        (|_, _, ()| panic!("expected"), ErrorKind::Panicked),
        (|_, _, ()| process::exit(0), ErrorKind::Exited { code: 0 }),
        (
            Tally::crash,
            ErrorKind::Crashed {
                signal: libc::SIGABRT,
            },
        ),
    ];
    for (task, expected) in tasks {
        let (bad, good) = (
            pool.submit(&ctx, (), task),
            pool.submit(&ctx, 1, Tally::add),
        );
        assert_eq!((kind(bad.wait()), good.wait().unwrap()), (expected, 1));
    }
    let stuck = pool.submit(&ctx, gate.path(), |ctx, _, gate| stick(ctx, gate));
    let fork = gate.reached();
    ctx.cancel();
    assert_eq!(kind(stuck.wait()), ErrorKind::Cancelled);
    assert!(has_ended(fork));
    worker(&pool);
    assert_eq!(
        (gate.notes(), pool.stats().restarts),
        (vec!["made".into()], 0)
    );
}

fn a_crash_in_a_map_costs_its_own_item() {
    let (gate, pool, ctx) = tallies(forking());
    let task = |_: &Context, _: &mut Tally, n: u32| {
        if n.is_multiple_of(7) {
            process::abort()
        } else {
            Ok(n)
        }
    };
    let values = pool.map(&ctx, 0..100, task).into_iter().map(Result::ok);
    assert!(values.eq((0..100).map(|n| (n % 7 != 0).then_some(n))));
    assert_eq!(gate.notes(), ["made"]);
}

fn a_fork_sees_its_context_end() {
    let (gate, pool, ctx) = tallies(forking().grace(NEVER));
    let call = pool.submit(&ctx, gate.path(), |ctx, _, gate| hold(ctx, gate));
    gate.reached();
    drop(call);
    worker(&pool);
    assert_eq!(gate.notes(), ["made", "gave up"]);
}

fn time_limits_apply_to_the_fork() {
    let (gate, pool, ctx) = tallies(forking().task_timeout(BRIEF).grace(BRIEF));
    for _ in 0..2 {
        let stuck = pool.call(&ctx, (), |_, _, ()| -> anyhow::Result<()> { hang() });
        assert_eq!(kind(stuck), ErrorKind::TimedOut);
    }
    assert_eq!(gate.notes(), ["made"]);

    let (gate, pool, ctx) = tallies(forking().cpu_limit(Duration::from_secs(1)));
    let spun = pool.call(&ctx, NEVER, |ctx, _, time| burn(ctx, time));
    assert_eq!(
        kind(spun),
        ErrorKind::Crashed {
            signal: libc::SIGXCPU
        }
    );
    worker(&pool);
    assert_eq!(gate.notes(), ["made"]);
}

#[cfg(target_os = "linux")]
fn each_fork_has_the_whole_memory_limit() {
    let (gate, pool, ctx) = tallies(forking().memory_limit(64 * MB));
    let leak =
        |_: &Context, _: &mut Tally, size| Ok(std::hint::black_box(vec![1_u8; size].leak()).len());
    let results = pool.map(&ctx, [40 * MB, 40 * MB, 200 * MB, 40 * MB], leak);
    assert!(
        results
            .iter()
            .map(Result::is_ok)
            .eq([true, true, false, true])
    );
    assert_eq!(gate.notes(), ["made"]);
}

fn kill_descendants_applies_to_the_fork() {
    let (gate, pool, ctx) = tallies(forking().kill_descendants());
    pool.call(&ctx, gate.path().join("pid"), |_, _, path| {
        start_sleeper(path)
    })
    .unwrap();
    eventually("the command is killed", || has_ended(gate.reached()));
    worker(&pool);
    assert_eq!(gate.notes(), ["made"]);
}

fn a_worker_that_is_killed_takes_its_fork_along_and_costs_one_call() {
    let (gate, pool, ctx) = tallies(forking());
    let before = worker(&pool);
    let stuck = pool.submit(&ctx, gate.path(), |ctx, _, gate| stick(ctx, gate));
    let next = pool.submit(&ctx, 1, Tally::add);
    let fork = gate.reached();
    signal(before, libc::SIGKILL);
    assert_eq!(
        kind(stuck.wait()),
        ErrorKind::Crashed {
            signal: libc::SIGKILL
        }
    );
    assert_eq!(next.wait().unwrap(), 1);
    eventually("the fork ends", || has_ended(fork));
}

fn dropping_the_pool_ends_a_stuck_fork() {
    let (gate, pool, ctx) = tallies(forking().grace(BRIEF));
    let stuck = pool.submit(&ctx, gate.path(), |ctx, _, gate| stick(ctx, gate));
    let fork = gate.reached();
    drop(pool);
    assert!(has_ended(fork));
    assert_eq!(kind(stuck.wait()), ErrorKind::Cancelled);
}

fn large_values_and_descriptors_pass_through_a_fork() {
    let (pool, ctx) = (forking().build().unwrap(), Context::new());
    let text = "x".repeat(3 * MB);
    assert!(pool.call(&ctx, text.clone(), |_, text| Ok(text)).unwrap() == text);

    let (reader, writer) = io::pipe().unwrap();
    let write = |_: &Context, end: Descriptor| {
        let mut file = fs::File::from(OwnedFd::from(end));
        file.write_all(b"hello")?;
        Ok(Descriptor::from(OwnedFd::from(file)))
    };
    drop(
        pool.call(&ctx, OwnedFd::from(writer).into(), write)
            .unwrap(),
    );
    assert_eq!(io::read_to_string(reader).unwrap(), "hello");
}

fn a_state_that_leaves_a_thread_fails_build_and_names_it() {
    let make = |()| {
        let (running, wait) = std::sync::mpsc::channel();
        thread::Builder::new()
            .name("prefetcher".into())
            .spawn(move || {
                running.send(()).unwrap();
                hang()
            })?;
        Ok(wait.recv()?)
    };
    let error = forking().build_with((), make).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotStarted);
    assert_says(
        &error,
        if cfg!(target_os = "linux") {
            "prefetcher"
        } else {
            "thread"
        },
    );
    assert_no_children();
}

fn a_thread_that_has_ended_or_runs_in_a_fork_is_no_obstacle() {
    let make = |()| Ok(thread::spawn(|| 7).join().unwrap());
    let pool = forking().build_with((), make).unwrap();
    let task = |_: &Context, n: &mut u32, ()| {
        thread::spawn(|| hang());
        Ok(*n)
    };
    assert!(
        pool.map(&Context::new(), [(); 3], task)
            .into_iter()
            .all(|it| it.unwrap() == 7)
    );
}

pub fn cases() -> Vec<Case> {
    let mut cases = cases![
        every_task_sees_the_state_as_it_was_made_and_only_the_worker_drops_it,
        a_failure_costs_one_fork_and_no_new_start,
        a_crash_in_a_map_costs_its_own_item,
        a_fork_sees_its_context_end,
        #[cfg(target_os = "linux")]
        each_fork_has_the_whole_memory_limit,
        kill_descendants_applies_to_the_fork,
        a_worker_that_is_killed_takes_its_fork_along_and_costs_one_call,
        dropping_the_pool_ends_a_stuck_fork,
        large_values_and_descriptors_pass_through_a_fork,
        a_state_that_leaves_a_thread_fails_build_and_names_it,
        a_thread_that_has_ended_or_runs_in_a_fork_is_no_obstacle,
    ];
    let slow = cases![time_limits_apply_to_the_fork].into_iter();
    cases.extend(slow.map(|case| case.timeout(Duration::from_secs(120))));
    cases
}
