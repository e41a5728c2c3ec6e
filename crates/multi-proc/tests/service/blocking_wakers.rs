//! A waker that blocks on its own pool gets what any other caller would.

use crate::gate::{Gate, double, kind};
use crate::support::{BRIEF, die_of, hang};
use crate::wakers::watch;
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// Gives what `action` returns when a waker calls it. The pool has one worker.
fn in_a_waker<R: Send + 'static>(action: fn(&Pool, &Context) -> R) -> R {
    let pool = Arc::new(Pool::builder().workers(1).grace(BRIEF).build().unwrap());
    let (gate, mut call) = Gate::occupy(&pool);
    let (shared, (sender, receiver)) = (Arc::clone(&pool), mpsc::channel());
    let woken = move || sender.send(action(&shared, &Context::new())).unwrap();
    watch(&mut call, woken, || ());
    gate.open();
    let result = receiver.recv().expect("the waker has panicked");
    assert_eq!(pool.call(&Context::new(), 1, double).unwrap(), 2);
    result
}

fn crash_on_zero(ctx: &Context, n: u64) -> anyhow::Result<u64> {
    if n == 0 {
        die_of(libc::SIGKILL);
    }
    double(ctx, n)
}

fn a_call_and_a_map_give_their_values() {
    let (called, mapped) =
        in_a_waker(|pool, ctx| (pool.call(ctx, 21, double), pool.map(ctx, 0..100, double)));
    assert_eq!(called.unwrap(), 42);
    let values = mapped.into_iter().map(Result::unwrap);
    assert!(values.eq((0..100).map(|n| 2 * n)));
}

fn a_call_that_crashes_the_only_worker_fails_and_the_next_runs() {
    let [crashed, next] = in_a_waker(|pool, ctx| [0, 21].map(|n| pool.call(ctx, n, crash_on_zero)));
    assert!(matches!(kind(crashed), ErrorKind::Crashed { .. }));
    assert_eq!(next.unwrap(), 42);
}

fn a_map_goes_on_after_it_has_crashed_the_only_worker() {
    let results = in_a_waker(|pool, ctx| pool.map(ctx, [1, 0, 2], crash_on_zero));
    let values = Vec::from_iter(results.into_iter().map(Result::ok));
    assert_eq!(values, [Some(2), None, Some(4)]);
}

fn a_call_that_hangs_times_out_and_the_next_runs() {
    let (stuck, next) = in_a_waker(|pool, ctx| {
        let hurried = ctx.with_timeout(Duration::from_millis(100));
        let stuck = pool.call(&hurried, (), |_, ()| -> anyhow::Result<()> { hang() });
        (stuck, pool.call(ctx, 21, double))
    });
    assert_eq!(kind(stuck), ErrorKind::TimedOut);
    assert_eq!(next.unwrap(), 42);
}

pub fn cases() -> Vec<Case> {
    cases![
        a_call_and_a_map_give_their_values,
        a_call_that_crashes_the_only_worker_fails_and_the_next_runs,
        a_map_goes_on_after_it_has_crashed_the_only_worker,
        a_call_that_hangs_times_out_and_the_next_runs,
    ]
}
