//! The order of calls, the bound on those that wait, and what `stats` says of them.

use crate::gate::{Gate, NEVER, double, hold, kind, pid, take_note};
use crate::support::{assert_says, signal};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases, eventually};
use std::{process, thread};

fn calls_start_in_the_order_they_came() {
    let (pool, ctx) = (
        Pool::builder()
            .workers(1)
            .recycle_after(700)
            .build()
            .unwrap(),
        Context::new(),
    );
    let (gate, _running) = Gate::occupy(&pool);
    // Some are too long for any slot of a fixed size.
    let text = |n: usize| n.to_string().repeat(if n % 100 == 3 { 5000 } else { 1 });
    let submit = |n| pool.submit(&ctx, (gate.path(), text(n)), take_note);
    let mut calls: Vec<_> = (0..3000).map(submit).collect();
    thread::scope(|s| {
        s.spawn(|| {
            pool.call(&ctx, (gate.path(), text(3000)), take_note)
                .unwrap()
        });
        eventually("the blocking call waits", || pool.stats().waiting == 3001);
        calls.push(submit(3001));
        gate.open();
    });
    calls
        .into_iter()
        .rev()
        .for_each(|call| call.wait().unwrap());
    assert!(gate.notes().into_iter().eq((0..3002).map(text)));
}

fn a_short_call_never_waits_while_a_worker_is_free() {
    let (pool, ctx) = (Pool::new(3).unwrap(), Context::new());
    for _ in 0..10 {
        let gates = [Gate::new(), Gate::new()];
        let (mut long, mut short) = (Vec::new(), Vec::new());
        for gate in &gates {
            short.extend((0..100).map(|n| pool.submit(&ctx, n, double)));
            long.push(pool.submit(&ctx, gate.path(), hold));
        }
        short.extend((0..100).map(|n| pool.submit(&ctx, n, double)));
        let sum: u64 = short.into_iter().map(|call| call.wait().unwrap()).sum();
        assert_eq!(sum, 3 * 9900);
        gates.iter().for_each(Gate::open);
        long.into_iter().for_each(|call| _ = call.wait().unwrap());
    }
}

fn a_call_gets_its_turn_beside_an_endless_map() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    thread::scope(|s| {
        s.spawn(|| pool.map_each(&ctx, 0.., double, drop));
        for n in 0..50 {
            assert_eq!(pool.submit(&ctx, n, double).wait().unwrap(), 2 * n);
        }
        ctx.cancel();
    });
}

fn a_full_queue_refuses_at_once_and_recovers() {
    let (pool, ctx) = (
        Pool::builder().workers(1).queue(2).build().unwrap(),
        Context::new(),
    );
    let (gate, _running) = Gate::occupy(&pool);
    let [first, second] = [1, 2].map(|n| pool.submit(&ctx, n, double));
    let refused = pool.submit(&ctx, 3, double).wait().unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Overloaded);
    assert_says(&refused, "queue");
    assert_eq!(kind(pool.call(&ctx, 3, double)), ErrorKind::Overloaded);
    drop(first);
    let third = pool.submit(&ctx, 3, double);
    gate.open();
    assert_eq!([second, third].map(|call| call.wait().unwrap()), [4, 6]);
}

fn a_queue_of_none_takes_a_call_for_each_free_worker() {
    let (pool, ctx) = (
        Pool::builder().workers(2).queue(0).build().unwrap(),
        Context::new(),
    );
    for _ in 0..50 {
        let gates = [Gate::new(), Gate::new()];
        let calls = [0, 1].map(|at| pool.submit(&ctx, gates[at].path(), hold));
        assert_eq!(
            kind(pool.submit(&ctx, 1, double).wait()),
            ErrorKind::Overloaded
        );
        gates.iter().for_each(Gate::open);
        calls.into_iter().for_each(|call| _ = call.wait().unwrap());
    }
}

fn maps_and_streams_wait_for_a_full_queue() {
    let (pool, ctx) = (
        Pool::builder().workers(1).queue(1).build().unwrap(),
        Context::new(),
    );
    let (gate, _running) = Gate::occupy(&pool);
    let _waiting = pool.submit(&ctx, 1, double);
    let items = || (0..100).inspect(|_| gate.open());
    let values = pool.map(&ctx, items(), double);
    assert!(
        values
            .into_iter()
            .map(Result::unwrap)
            .eq((0..200).step_by(2))
    );
    let sum = pool.stream(&ctx, items(), double, |done| {
        done.map(|it| it.result.unwrap()).sum::<u64>()
    });
    assert_eq!(sum, 9900);
}

fn the_default_queue_holds_65536_calls_on_no_more_threads() {
    #[cfg(target_os = "linux")]
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new().with_timeout(NEVER));
    let (gate, _running) = Gate::occupy(&pool);
    let mut calls = vec![pool.submit(&ctx, 0, double)];
    #[cfg(target_os = "linux")]
    let for_one = threads();
    calls.extend((1..65_536).map(|n| pool.submit(&ctx, n, double)));
    #[cfg(target_os = "linux")]
    assert!(threads() <= for_one);
    assert_eq!(
        kind(pool.submit(&ctx, 1, double).wait()),
        ErrorKind::Overloaded
    );
    gate.open();
    let values = calls.into_iter().map(|call| call.wait().unwrap());
    assert!(values.eq((0..2 * 65_536).step_by(2)));
}

fn stats_follow_calls_items_and_workers() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    let now = || {
        let stats = pool.stats();
        (stats.workers, stats.busy, stats.waiting)
    };
    let totals = || {
        let stats = pool.stats();
        (stats.succeeded, stats.failed, stats.restarts)
    };
    assert_eq!((now(), totals()), ((2, 0, 0), (0, 0, 0)));

    let held = [Gate::occupy(&pool), Gate::occupy(&pool)];
    let waiting = [1, 2, 3].map(|n| pool.submit(&ctx, n, double));
    assert_eq!(now(), (2, 2, 3));
    for (gate, call) in held {
        gate.open();
        call.wait().unwrap();
    }
    waiting
        .into_iter()
        .for_each(|call| _ = call.wait().unwrap());
    assert_eq!((now(), totals()), ((2, 0, 0), (5, 0, 0)));

    drop(
        pool.map(&ctx, ["1", "x", "3"].map(String::from), |_, text| {
            Ok(text.parse::<u8>()?)
        }),
    );
    assert_eq!(totals(), (7, 1, 0));

    let crash = pool.call(&ctx, (), |_, ()| -> anyhow::Result<()> { process::abort() });
    crash.unwrap_err();
    eventually("it is replaced unasked", || {
        (now(), totals()) == ((2, 0, 0), (7, 2, 1))
    });
    signal(pid(&pool), libc::SIGKILL);
    eventually("so is an idle one", || {
        (now(), totals()) == ((2, 0, 0), (8, 2, 2))
    });
}

pub fn cases() -> Vec<Case> {
    cases![
        calls_start_in_the_order_they_came,
        a_short_call_never_waits_while_a_worker_is_free,
        a_call_gets_its_turn_beside_an_endless_map,
        a_full_queue_refuses_at_once_and_recovers,
        a_queue_of_none_takes_a_call_for_each_free_worker,
        maps_and_streams_wait_for_a_full_queue,
        the_default_queue_holds_65536_calls_on_no_more_threads,
        stats_follow_calls_items_and_workers,
    ]
}
