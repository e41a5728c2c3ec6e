//! Many callers of one pool.

use crate::support::{BRIEF, announce, hang, signal, wait_for_pid};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Flag, cases};
use multi_thread::Threads;
use std::path::PathBuf;
use std::{process, thread};

fn echo(_: &Context, n: u64) -> anyhow::Result<u64> {
    Ok(n)
}

fn every_thread_gets_its_own_answers_among_crashes() {
    let pool = Pool::new(2).unwrap();
    let results = Threads::new().limit(16).map(0..2000, |ctx, n: u64| {
        let task = |_: &Context, n| {
            if n % 100 == 0 {
                process::abort()
            } else {
                Ok(n)
            }
        };
        Ok(pool.call(ctx, n, task).ok())
    });
    let expected = (0..2000).map(|n| (n % 100 != 0).then_some(n));
    assert!(results.into_iter().map(Result::unwrap).eq(expected));
}

fn a_call_in_line_can_give_up_or_outlast_a_crash() {
    let (pool, dir) = (Pool::new(1).unwrap(), tempfile::tempdir().unwrap());
    let path = dir.path().join("pid");
    let occupy = |_: &Context, path: PathBuf| -> anyhow::Result<()> {
        announce(&path);
        hang()
    };
    thread::scope(|s| {
        let first = s.spawn(|| pool.call(&Context::new(), path.clone(), occupy));
        let worker = wait_for_pid(&path);
        let patient = s.spawn(|| pool.call(&Context::new(), 7, echo));
        let hurried = pool.call(&Context::new().with_timeout(BRIEF), 0, echo);
        signal(worker, libc::SIGKILL);

        assert_eq!(hurried.unwrap_err().kind(), ErrorKind::TimedOut);
        let crash = first.join().unwrap().unwrap_err();
        assert!(crash.to_string().starts_with("killed by SIGKILL, "));
        assert_eq!(patient.join().unwrap().unwrap(), 7);
    });
}

fn an_endless_map_takes_turns_with_calls() {
    let (pool, ctx, running) = (Pool::new(1).unwrap(), Context::new(), Flag::new());
    thread::scope(|s| {
        s.spawn(|| pool.map_each(&ctx, 0.., echo, |_| running.set()));
        running.wait();
        let answers = [1, 2, 3].map(|n| pool.call(&Context::new(), n, echo).ok());
        ctx.cancel();
        assert_eq!(answers, [1, 2, 3].map(Some));
    });
}

fn a_maps_input_and_callback_can_call_the_same_pool() {
    let (pool, ctx, mut sum) = (Pool::new(1).unwrap(), Context::new(), 0);
    let call = |n| pool.call(&ctx, n, echo).unwrap();
    pool.map_each(&ctx, (1..=10).map(call), echo, |outcome| {
        sum += call(outcome.result.unwrap());
    });
    assert_eq!(sum, 55);
}

fn a_thread_group_gives_calls_its_stopping_rule() {
    let pool = &Pool::builder().workers(2).grace(BRIEF).build().unwrap();
    let task = |_: &Context, quick| if quick { Ok(7) } else { hang() };
    let values = Threads::new().until(Until::FirstSuccess).scope(|g| {
        for quick in [false, true] {
            g.spawn(move |ctx| Ok(pool.call(ctx, quick, task)?));
        }
    });
    assert_eq!(values.unwrap(), [7]);
}

fn a_panic_in_a_maps_callback_leaves_the_pool_whole() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    multi_proc::catch(|| pool.map_each(&ctx, 0..10_000, echo, |_| panic!("expected"))).unwrap_err();
    let results = pool.map(&ctx, 0..100, echo);
    assert!(results.into_iter().map(Result::unwrap).eq(0..100));
}

pub fn cases() -> Vec<Case> {
    cases![
        every_thread_gets_its_own_answers_among_crashes,
        a_call_in_line_can_give_up_or_outlast_a_crash,
        an_endless_map_takes_turns_with_calls,
        a_maps_input_and_callback_can_call_the_same_pool,
        a_thread_group_gives_calls_its_stopping_rule,
        a_panic_in_a_maps_callback_leaves_the_pool_whole,
    ]
}
