//! `submit`, and what becomes of a `Call`.

use crate::gate::{Gate, NEVER, double, hold, kind, pid, stick, take_note};
use crate::support::{BRIEF, MB, assert_no_children, assert_says, has_ended, signal, wait_for_pid};
use multi_proc::prelude::*;
use multi_proc::{Call, ErrorKind};
use multi_testkit::{Case, cases, eventually};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fmt, mem, process, thread};

type Task = fn(&Context, ()) -> anyhow::Result<()>;

fn each_way_to_fail_costs_its_own_call() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    let tasks: [(Task, ErrorKind); 4] = [
        (|_, ()| anyhow::bail!("expected"), ErrorKind::Failed),
        (|_, ()| panic!("expected"), ErrorKind::Panicked),
        (|_, ()| process::exit(3), ErrorKind::Exited { code: 3 }),
        (
            |_, ()| process::abort(),
            ErrorKind::Crashed {
                signal: libc::SIGABRT,
            },
        ),
    ];
    let submit = |(n, &(task, kind))| {
        (
            n,
            pool.submit(&ctx, (), task),
            kind,
            pool.submit(&ctx, n, double),
        )
    };
    let calls: Vec<_> = (0..40).zip(tasks.iter().cycle()).map(submit).collect();
    for (n, bad, expected, good) in calls {
        assert_eq!(kind(bad.wait()), expected);
        assert_eq!(good.wait().unwrap(), 2 * n);
    }
}

fn a_call_borrows_nothing_and_ends_on_another_thread() {
    fn owned<T: Send + Unpin + 'static>(call: T) -> T {
        call
    }
    let pool = Pool::new(1).unwrap();
    let call: Call<u64> = owned(pool.submit(&Context::new().child(), 21, double));
    assert_eq!(thread::spawn(|| call.wait()).join().unwrap().unwrap(), 42);
}

fn large_arguments_and_values_pass_while_nobody_waits() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    let sizes = [0, 100, 5000, 70_000, 3 * MB, 1, 9 * MB, 300];
    let bytes = |size: usize| ByteBuf::from(Vec::from_iter((0..size).map(|at| (at % 251) as u8)));
    let calls = sizes.map(|size| pool.submit(&ctx, bytes(size), |_, data: ByteBuf| Ok(data)));
    eventually("all have ended", || pool.stats().succeeded == 8);
    for (size, call) in sizes.into_iter().zip(calls).rev() {
        assert!(call.wait().unwrap() == bytes(size), "{size}");
    }
}

fn what_cannot_be_carried_is_a_codec_error() {
    #[derive(Debug, Deserialize)]
    struct Refuses;
    impl Serialize for Refuses {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("expected"))
        }
    }
    #[derive(Serialize, Deserialize)]
    #[serde(try_from = "String")]
    struct Unreadable;
    impl TryFrom<String> for Unreadable {
        type Error = String;
        fn try_from(text: String) -> Result<Self, String> {
            Err(text)
        }
    }
    let pool = Pool::builder()
        .workers(1)
        .max_result_size(100)
        .build()
        .unwrap();
    let (ctx, before) = (Context::new(), pid(&pool));
    let results = [
        pool.submit(&ctx, Refuses, |_, _| Ok(())).wait(),
        pool.submit(&ctx, (), |_, ()| Ok(Refuses)).wait().map(drop),
        pool.submit(&ctx, Unreadable, |_, _| Ok(())).wait(),
        pool.submit(&ctx, (), |_, ()| Ok(Unreadable))
            .wait()
            .map(drop),
        pool.submit(&ctx, (), |_, ()| Ok("x".repeat(101)))
            .wait()
            .map(drop),
    ];
    assert_eq!(results.map(kind), [ErrorKind::Codec; 5]);
    assert_eq!(pid(&pool), before);
}

fn a_dropped_call_that_waits_never_runs() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let (gate, running) = Gate::occupy(&pool);
    let note = |n: u32| pool.submit(&ctx, (gate.path(), n.to_string()), take_note);
    let mut calls: Vec<_> = (0..3000).map(|n| (n, note(n))).collect();
    calls.retain(|(n, _)| n % 1000 == 500);
    assert_eq!(pool.stats().waiting, 3);
    gate.open();
    running.wait().unwrap();
    calls.into_iter().for_each(|(_, call)| call.wait().unwrap());
    pool.shutdown(NEVER).unwrap();
    assert_eq!(gate.notes(), ["500", "1500", "2500"]);
}

fn a_dropped_call_that_runs_is_cancelled_and_keeps_its_worker() {
    let pool = Pool::builder().workers(1).grace(NEVER).build().unwrap();
    let (gate, call) = Gate::occupy(&pool);
    drop(call);
    assert_eq!(pid(&pool), gate.reached());
    assert_eq!(gate.notes(), ["gave up"]);
}

fn dropping_a_stuck_call_does_not_block() {
    let (pool, gate) = (
        Pool::builder().workers(1).grace(NEVER).build().unwrap(),
        Gate::new(),
    );
    let call = pool.submit(&Context::new(), gate.path(), stick);
    let worker = gate.reached();
    drop(call);
    assert!(!has_ended(worker));
    signal(worker, libc::SIGKILL);
    assert_ne!(pid(&pool), worker);
}

fn a_stuck_call_that_is_dropped_is_killed_after_its_grace() {
    let (pool, gate) = (
        Pool::builder().workers(1).grace(BRIEF).build().unwrap(),
        Gate::new(),
    );
    let call = pool.submit(&Context::new(), gate.path(), stick);
    let worker = gate.reached();
    drop(call);
    eventually("the worker is killed", || has_ended(worker));
    assert_ne!(pid(&pool), worker);
}

fn a_forgotten_call_runs_to_its_end() {
    let (pool, gate) = (Pool::new(1).unwrap(), Gate::new());
    mem::forget(pool.submit(&Context::new(), gate.path(), hold));
    mem::forget(pool.submit(&Context::new(), (gate.path(), "ran".into()), take_note));
    gate.open();
    assert_eq!(pid(&pool), gate.reached());
    assert_eq!(gate.notes(), ["ran"]);
    drop(pool);
    assert_no_children();
}

fn a_call_outlives_its_pool() {
    let pool = Pool::builder().workers(2).grace(BRIEF).build().unwrap();
    let (ctx, gates) = (Context::new(), [Gate::new(), Gate::new()]);
    let ended = pool.submit(&ctx, 21, double);
    let stuck = pool.submit(&ctx, gates[0].path(), stick);
    mem::forget(pool.submit(&ctx, gates[1].path(), stick));
    let waiting = pool.submit(&ctx, (gates[0].path(), "ran".into()), take_note);
    let dropped_later = pool.submit(&ctx, 1, double);
    gates.iter().for_each(|gate| _ = gate.reached());
    drop(pool);
    assert_no_children();
    drop(dropped_later);
    assert_eq!(ended.wait().unwrap(), 42);
    assert_eq!(
        [kind(stuck.wait()), kind(waiting.wait())],
        [ErrorKind::Cancelled; 2]
    );
    assert_eq!(gates[0].notes(), [""; 0]);
}

fn a_context_ends_its_calls_and_no_others() {
    let pool = Pool::new(1).unwrap();
    let (ctx, gate) = (Context::new(), Gate::new());
    let running = pool.submit(&ctx, gate.path(), hold);
    let waiting = pool.submit(&ctx, (gate.path(), "ran".into()), take_note);
    let other = pool.submit(&Context::new(), 21, double);
    gate.reached();
    ctx.cancel();
    let late = pool.submit(&ctx, (gate.path(), "ran".into()), take_note);
    let kinds = [
        kind(running.wait()),
        kind(waiting.wait()),
        kind(late.wait()),
    ];
    assert_eq!(kinds, [ErrorKind::Cancelled; 3]);
    assert_eq!(other.wait().unwrap(), 42);
    assert_eq!(gate.notes(), ["gave up"]);
}

fn a_worker_that_a_cancellation_frees_takes_no_call_of_that_context() {
    /// It is printed for each call. After the first, it blocks until the worker has moved on.
    #[derive(Debug)]
    struct SlowCause(AtomicBool, PathBuf);
    impl fmt::Display for SlowCause {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            if self.0.swap(true, SeqCst) {
                wait_for_pid(&self.1.join("pid"));
            }
            f.write_str("enough")
        }
    }
    let pool = Pool::new(1).unwrap();
    let (ctx, gate, next) = (Context::new(), Gate::new(), Gate::new());
    let running = pool.submit(&ctx, gate.path(), hold);
    let waiting = [ctx.clone(), ctx.child()]
        .map(|ctx| pool.submit(&ctx, (gate.path(), "ran".into()), take_note));
    let _other = pool.submit(&Context::new(), next.path(), hold);
    gate.reached();
    ctx.cancel_with(anyhow::Error::msg(SlowCause(false.into(), next.path())));
    assert_eq!(kind(running.wait()), ErrorKind::Cancelled);
    assert_eq!(gate.notes(), ["gave up"]);
    assert_eq!(waiting.map(|it| kind(it.wait())), [ErrorKind::Cancelled; 2]);
}

fn dropping_a_call_leaves_its_context_alone() {
    let (pool, ctx, gate) = (Pool::new(1).unwrap(), Context::new(), Gate::new());
    let call = pool.submit(&ctx, gate.path(), hold);
    gate.reached();
    drop(call);
    assert_eq!(pool.submit(&ctx, 21, double).wait().unwrap(), 42);
}

fn a_deadline_ends_a_call_that_still_waits() {
    let pool = Pool::new(1).unwrap();
    let (_gate, _running) = Gate::occupy(&pool);
    let call = pool.submit(&Context::new().with_timeout(BRIEF), 1, double);
    assert_eq!(kind(call.wait()), ErrorKind::TimedOut);
    assert_eq!(pool.stats().waiting, 0);
}

fn task_timeout_ends_calls_that_nobody_polls() {
    let builder = Pool::builder().workers(1).task_timeout(BRIEF).grace(BRIEF);
    let (pool, gate) = (builder.build().unwrap(), Gate::new());
    let calls = [(); 3].map(|()| pool.submit(&Context::new(), gate.path(), stick));
    eventually("all are killed", || pool.stats().failed == 3);
    assert_eq!(
        calls.map(|call| kind(call.wait())),
        [ErrorKind::TimedOut; 3]
    );
}

fn a_value_that_comes_after_a_cancellation_is_kept() {
    let pool = Pool::builder().workers(1).grace(NEVER).build().unwrap();
    let (ctx, gate) = (Context::new(), Gate::new());
    let call = pool.submit(&ctx, gate.path(), |ctx, gate| Ok(hold(ctx, gate).is_err()));
    gate.reached();
    ctx.cancel();
    assert!(call.wait().unwrap());
}

fn a_forked_child_can_neither_finish_nor_cancel_its_parents_calls() {
    let pool = Pool::new(1).unwrap();
    let (gate, running) = Gate::occupy(&pool);
    let waiting = pool.submit(&Context::new(), 21, double);
    let shared = Mutex::new(Some((running, waiting)));
    let in_child = |ctx: &Context, ()| {
        let (running, waiting) = shared.lock().unwrap().take().unwrap();
        drop(running);
        assert_eq!(kind(waiting.wait()), ErrorKind::NotStarted);
        let own = pool.submit(ctx, 1, double).wait().unwrap_err();
        assert_says(&own, "build a pool in the child");
        let _ = pool.stats();
        Ok(pool.shutdown(NEVER).is_ok())
    };
    assert!(Processes::new().map([()], in_child).remove(0).unwrap());
    gate.open();
    let (running, waiting) = shared.into_inner().unwrap().unwrap();
    assert_eq!(running.wait().unwrap(), gate.reached());
    assert_eq!(waiting.wait().unwrap(), 42);
}

fn threads_that_submit_drop_and_crash_at_once_get_their_own_values() {
    let pool = &Pool::builder().workers(3).grace(NEVER).build().unwrap();
    let task = |_: &Context, n: u64| {
        if n.is_multiple_of(997) {
            process::abort()
        } else {
            Ok(2 * n)
        }
    };
    let check = |n: u64, result: Result<u64, multi_proc::TaskError>| match result {
        Ok(value) => assert_eq!(value, 2 * n),
        Err(error) => assert!(n.is_multiple_of(997), "{n}: {error}"),
    };
    let client = move |first: u64| {
        let (ctx, mut calls) = (Context::new(), Vec::new());
        for n in first..first + 5000 {
            match fastrand::u8(..8) {
                0 => check(n, pool.call(&ctx, n, task)),
                1 => drop(pool.submit(&ctx, n, task)),
                _ => calls.push((n, pool.submit(&ctx, n, task))),
            }
            while calls.len() > fastrand::usize(..200) {
                let (n, call) = calls.swap_remove(fastrand::usize(..calls.len()));
                if fastrand::bool() {
                    check(n, call.wait());
                }
            }
        }
    };
    thread::scope(|s| (0..4).for_each(|n| drop(s.spawn(move || client(n * 5000)))));
    eventually("the pool is whole and idle", || {
        let stats = pool.stats();
        (stats.workers, stats.busy, stats.waiting) == (3, 0, 0)
    });
}

pub fn cases() -> Vec<Case> {
    cases![
        each_way_to_fail_costs_its_own_call,
        a_call_borrows_nothing_and_ends_on_another_thread,
        large_arguments_and_values_pass_while_nobody_waits,
        what_cannot_be_carried_is_a_codec_error,
        a_dropped_call_that_waits_never_runs,
        a_dropped_call_that_runs_is_cancelled_and_keeps_its_worker,
        dropping_a_stuck_call_does_not_block,
        a_stuck_call_that_is_dropped_is_killed_after_its_grace,
        a_forgotten_call_runs_to_its_end,
        a_call_outlives_its_pool,
        a_context_ends_its_calls_and_no_others,
        a_worker_that_a_cancellation_frees_takes_no_call_of_that_context,
        dropping_a_call_leaves_its_context_alone,
        a_deadline_ends_a_call_that_still_waits,
        task_timeout_ends_calls_that_nobody_polls,
        a_value_that_comes_after_a_cancellation_is_kept,
        a_forked_child_can_neither_finish_nor_cancel_its_parents_calls,
        threads_that_submit_drop_and_crash_at_once_get_their_own_values,
    ]
}
