//! The life of a pool's workers.

use crate::support::{MB, assert_no_children, assert_says, has_ended, signal};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, isolate};
use multi_testkit::{Case, cases, eventually};
use serde_bytes::ByteBuf;
use std::process;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

static COUNT: AtomicUsize = AtomicUsize::new(0);

/// How many times this process has called it.
fn count(_: &Context, (): ()) -> anyhow::Result<usize> {
    Ok(COUNT.fetch_add(1, Relaxed) + 1)
}

fn pid(pool: &Pool) -> u32 {
    let pid = pool.call(&Context::new(), (), |_, ()| Ok(process::id()));
    pid.unwrap()
}

fn a_worker_is_fresh_and_is_reused_after_errors_and_panics() {
    COUNT.store(100, Relaxed);
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    assert_eq!(pool.call(&ctx, (), count).unwrap(), 1);
    let failing: [fn(&Context, ()) -> anyhow::Result<()>; 2] = [
        |_, ()| anyhow::bail!("expected"),
        |_, ()| panic!("expected"),
    ];
    for task in failing {
        pool.call(&ctx, (), task).unwrap_err();
    }
    assert_eq!(pool.call(&ctx, (), count).unwrap(), 2);
}

fn a_worker_that_died_while_idle_costs_nothing() {
    let pool = Pool::new(1).unwrap();
    for _ in 0..10 {
        let dead = pid(&pool);
        signal(dead, libc::SIGKILL);
        eventually("the worker ends", || has_ended(dead));
        assert_ne!(pid(&pool), dead);
    }
}

fn recycle_after_counts_calls_and_items_alike() {
    let pool = Pool::builder().workers(1).recycle_after(3).build().unwrap();
    let ctx = Context::new();
    let mut counts = pool.map(&ctx, [(); 7], count);
    counts.extend((0..5).map(|_| pool.call(&ctx, (), count)));
    let counts: Vec<_> = counts.into_iter().map(Result::unwrap).collect();
    assert_eq!(counts, [1, 2, 3].repeat(4));
}

#[cfg(target_os = "linux")]
fn on_start_runs_once_in_each_new_worker() {
    let hook = || count(&Context::new(), ()).map(drop);
    let builder = Pool::builder().workers(1).recycle_after(2).on_start(hook);
    let counts = builder
        .build()
        .unwrap()
        .map(&Context::new(), [(); 4], count);
    assert!(counts.into_iter().map(Result::unwrap).eq([2, 3, 2, 3]));
}

fn a_hundred_megabytes_go_each_way() {
    let mut data = (0..=250).collect::<Vec<u8>>().repeat(100 * MB / 251 + 1);
    let reply = Pool::new(1).unwrap().call(
        &Context::new(),
        ByteBuf::from(data.clone()),
        |_, mut data: ByteBuf| {
            data.rotate_left(1);
            Ok(data)
        },
    );
    data.rotate_left(1);
    assert!(reply.unwrap().into_vec() == data);
}

fn an_argument_that_cannot_be_carried_costs_its_own_item() {
    let pool = Pool::new(1).unwrap();
    let items = [None, Some(Chan::<u8>::new().unwrap()), None];
    let results = pool.map(&Context::new(), items, |_, _| Ok(()));
    let kinds = results.iter().map(|it| it.as_ref().err().map(|e| e.kind()));
    assert!(kinds.eq([None, Some(ErrorKind::Codec), None]));
}

fn dropping_the_pool_reaps_even_a_stopped_worker() {
    let pool = Pool::new(3).unwrap();
    signal(pid(&pool), libc::SIGSTOP);
    drop(pool);
    assert_no_children();
}

fn isolate_uses_a_new_process_each_time() {
    assert_eq!([(); 2].map(|()| isolate((), count).unwrap()), [1, 1]);
    let crash = isolate((), |_, ()| -> anyhow::Result<()> { process::abort() });
    assert_eq!(crash.unwrap_err().to_string(), "killed by SIGABRT");
    assert_no_children();
}

fn a_worker_can_have_workers() {
    let nested = isolate(20, |_, n: u32| Ok(isolate(n + 1, |_, n: u32| Ok(n * 2))?));
    assert_eq!(nested.unwrap(), 42);
}

fn a_forked_child_cannot_use_or_end_its_parents_pool() {
    let pool = Pool::new(1).unwrap();
    let before = pid(&pool);
    let shared = std::sync::Mutex::new(Some(pool));
    let results = Processes::new().map([()], |ctx, ()| {
        let pool = shared.lock().unwrap().take().unwrap();
        Ok(pool.call(ctx, (), count)?)
    });
    assert_says(
        results[0].as_ref().unwrap_err(),
        "build a pool in the child",
    );
    assert_eq!(pid(&shared.into_inner().unwrap().unwrap()), before);
}

fn a_context_has_nothing_of_the_call_before() {
    static KEPT: std::sync::OnceLock<Context> = std::sync::OnceLock::new();
    let (pool, plain) = (Pool::new(1).unwrap(), Context::new());
    let timed = plain.with_timeout(Duration::from_secs(1000));
    let call = |ctx, step| {
        let seen = pool.call(ctx, step, |ctx, step: char| {
            let seen = (ctx.is_cancelled(), ctx.deadline().is_some());
            match step {
                'c' => ctx.cancel(),
                'k' => _ = KEPT.set(ctx.clone()),
                _ => {}
            }
            Ok((seen, KEPT.get().is_some_and(Context::is_cancelled)))
        });
        seen.unwrap()
    };
    for (ctx, step, has_deadline) in [
        (&timed, '-', true),
        (&plain, 'c', false),
        (&timed, 'k', true),
    ] {
        assert_eq!(call(&plain, '-'), ((false, false), false));
        assert_eq!(call(ctx, step), ((false, has_deadline), false));
    }
    assert_eq!(call(&plain, '-'), ((false, false), true));
}

pub fn cases() -> Vec<Case> {
    cases![
        a_context_has_nothing_of_the_call_before,
        a_worker_is_fresh_and_is_reused_after_errors_and_panics,
        a_worker_that_died_while_idle_costs_nothing,
        recycle_after_counts_calls_and_items_alike,
        #[cfg(target_os = "linux")]
        on_start_runs_once_in_each_new_worker,
        a_hundred_megabytes_go_each_way,
        an_argument_that_cannot_be_carried_costs_its_own_item,
        dropping_the_pool_reaps_even_a_stopped_worker,
        isolate_uses_a_new_process_each_time,
        a_worker_can_have_workers,
        a_forked_child_cannot_use_or_end_its_parents_pool,
    ]
}
