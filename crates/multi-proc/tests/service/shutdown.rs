//! Draining a pool.

use crate::gate::{Gate, NEVER, double, hold, kind, stick, take_note};
use crate::support::{BRIEF, assert_no_children, assert_says, has_ended, signal};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases, eventually};
use std::thread;
use std::time::Duration;

/// Blocks until another thread's `shutdown` has begun. The pool's queue must be full.
fn wait_for_refusals(pool: &Pool) {
    eventually("new calls are refused", || {
        kind(pool.submit(&Context::new(), 1, double).wait()) == ErrorKind::NotStarted
    });
}

fn an_idle_pool_shuts_down_any_number_of_times() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    for timeout in [Duration::ZERO, Duration::MAX] {
        pool.shutdown(timeout).unwrap();
    }
    assert_no_children();
    assert_eq!(pool.stats().workers, 0);
    let streamed = pool.stream(&ctx, [1], double, |mut done| done.next().unwrap().result);
    let mapped = pool.map(&ctx, [1], double).remove(0);
    for result in [
        pool.submit(&ctx, 1, double).wait(),
        pool.call(&ctx, 1, double),
        mapped,
        streamed,
    ] {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotStarted);
        assert_says(&error, "shut");
    }
    assert_no_children();
}

fn accepted_calls_finish_while_new_ones_are_refused() {
    let pool = Pool::builder()
        .workers(1)
        .queue(2)
        .recycle_after(1)
        .build()
        .unwrap();
    let (gate, running) = Gate::occupy(&pool);
    let waiting = [1, 2].map(|n| pool.submit(&Context::new(), n, double));
    thread::scope(|s| {
        let drains = [(); 2].map(|()| s.spawn(|| pool.shutdown(NEVER).unwrap()));
        wait_for_refusals(&pool);
        assert!(!drains.iter().any(|drain| drain.is_finished()));
        gate.open();
    });
    assert_no_children();
    assert_eq!(running.wait().unwrap(), gate.reached());
    assert_eq!(waiting.map(|call| call.wait().unwrap()), [2, 4]);
}

fn what_is_left_at_the_timeout_is_numbered_and_cancelled() {
    let pool = Pool::builder().workers(2).grace(BRIEF).build().unwrap();
    let (ctx, gates) = (Context::new(), [Gate::new(), Gate::new()]);
    pool.call(&ctx, 1, double).unwrap();
    let stuck = pool.submit(&ctx, gates[0].path(), stick);
    pool.submit(&ctx, 1, double).wait().unwrap();
    let heeding = pool.submit(&ctx, gates[1].path(), hold);
    let waiting = pool.submit(&ctx, (gates[0].path(), "ran".into()), take_note);
    let workers = gates.each_ref().map(Gate::reached);

    let left = pool.shutdown(BRIEF).unwrap_err();
    assert_eq!(Vec::from_iter(left.indexes()), [1, 3, 4]);
    let kinds = [
        kind(stuck.wait()),
        kind(heeding.wait()),
        kind(waiting.wait()),
    ];
    assert_eq!(kinds, [ErrorKind::Cancelled; 3]);
    assert_eq!(gates[0].notes(), [""; 0]);
    eventually("the workers end", || workers.into_iter().all(has_ended));
}

fn the_timeout_cancels_a_blocking_call_and_a_map() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    let gates = [Gate::new(), Gate::new()];
    thread::scope(|s| {
        let call = s.spawn(|| pool.call(&ctx, gates[0].path(), hold));
        let map = s.spawn(|| pool.map(&ctx, [gates[1].path()], hold).remove(0));
        gates.iter().for_each(|gate| _ = gate.reached());
        assert_eq!(pool.shutdown(BRIEF).unwrap_err().len(), 2);
        assert_eq!(
            [call, map].map(|it| kind(it.join().unwrap())),
            [ErrorKind::Cancelled; 2]
        );
    });
    assert!(!ctx.is_cancelled());
}

fn a_map_that_was_accepted_finishes() {
    let (pool, ctx) = (
        Pool::builder().workers(1).queue(0).build().unwrap(),
        Context::new(),
    );
    let gate = Gate::new();
    thread::scope(|s| {
        let map = s.spawn(|| pool.map(&ctx, vec![gate.path(); 100], hold));
        gate.reached();
        s.spawn(|| pool.shutdown(NEVER).unwrap());
        wait_for_refusals(&pool);
        gate.open();
        map.join()
            .unwrap()
            .into_iter()
            .for_each(|result| _ = result.unwrap());
    });
}

fn a_crash_while_draining_costs_one_call() {
    let pool = Pool::builder().workers(1).queue(1).build().unwrap();
    let (gate, running) = Gate::occupy(&pool);
    let waiting = pool.submit(&Context::new(), 21, double);
    thread::scope(|s| {
        s.spawn(|| pool.shutdown(NEVER).unwrap());
        wait_for_refusals(&pool);
        signal(gate.reached(), libc::SIGKILL);
    });
    assert_eq!(
        kind(running.wait()),
        ErrorKind::Crashed {
            signal: libc::SIGKILL
        }
    );
    assert_eq!(waiting.wait().unwrap(), 42);
    assert_no_children();
}

fn each_call_that_races_a_shutdown_runs_or_is_refused() {
    for _ in 0..10 {
        let pool = Pool::new(2).unwrap();
        let client = || {
            let refused =
                (0..).find_map(|n| match pool.submit(&Context::new(), n, double).wait() {
                    Ok(value) => (value != 2 * n).then(|| panic!("{n} became {value}")),
                    Err(error) => Some(error.kind()),
                });
            assert_eq!(refused, Some(ErrorKind::NotStarted));
        };
        thread::scope(|s| {
            (0..3).for_each(|_| _ = s.spawn(client));
            eventually("calls run", || pool.stats().succeeded > 10);
            pool.shutdown(NEVER).unwrap();
        });
    }
}

pub fn cases() -> Vec<Case> {
    cases![
        an_idle_pool_shuts_down_any_number_of_times,
        accepted_calls_finish_while_new_ones_are_refused,
        what_is_left_at_the_timeout_is_numbered_and_cancelled,
        the_timeout_cancels_a_blocking_call_and_a_map,
        a_map_that_was_accepted_finishes,
        a_crash_while_draining_costs_one_call,
        each_call_that_races_a_shutdown_runs_or_is_refused,
    ]
}
