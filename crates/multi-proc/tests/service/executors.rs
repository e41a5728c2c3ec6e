//! `Call` as a future, on real executors.

use crate::gate::{Gate, double, hold, kind, pid};
use crate::support::{BRIEF, assert_no_children};
use futures_executor::{LocalPool, block_on};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use futures_util::task::LocalSpawnExt;
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use std::process;
use std::sync::Arc;
use tokio::runtime::{Builder, Runtime};

/// Many calls at once, of which some crash, and then many in a row.
async fn client(pool: Arc<Pool>, first: u64) {
    let ctx = Context::new();
    let task = |_: &Context, n: u64| {
        if n % 500 == 7 {
            process::abort()
        } else {
            Ok(2 * n)
        }
    };
    let numbered = |n| {
        let call = pool.submit(&ctx, n, task);
        async move { (n, call.await.ok()) }
    };
    let calls: FuturesUnordered<_> = (first..first + 500).map(numbered).collect();
    let results: Vec<_> = calls.collect().await;
    assert_eq!(results.len(), 500);
    for (n, value) in results {
        assert_eq!(value, (n % 500 != 7).then_some(2 * n));
    }
    for n in 0..300 {
        assert_eq!(pool.submit(&ctx, n, double).await.unwrap(), 2 * n);
    }
}

fn tokio_on_many_threads() {
    let (pool, runtime) = (Arc::new(Pool::new(2).unwrap()), Runtime::new().unwrap());
    let clients = [0, 500, 1000, 1500].map(|first| runtime.spawn(client(Arc::clone(&pool), first)));
    clients
        .into_iter()
        .for_each(|client| runtime.block_on(client).unwrap());
}

fn the_futures_crate_on_one_thread() {
    let (pool, mut executor) = (Arc::new(Pool::new(2).unwrap()), LocalPool::new());
    for first in [0, 500, 1000] {
        executor
            .spawner()
            .spawn_local(client(Arc::clone(&pool), first))
            .unwrap();
    }
    executor.run();
    assert_eq!(pool.stats().failed, 3);
}

fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

fn a_tokio_timeout_cancels_the_task() {
    let pool = Pool::new(1).unwrap();
    let (gate, call) = Gate::occupy(&pool);
    let timed = one_thread().block_on(async { tokio::time::timeout(BRIEF, call).await });
    timed.unwrap_err();
    assert_eq!(pid(&pool), gate.reached());
    assert_eq!(gate.notes(), ["gave up"]);
}

fn a_call_moves_from_one_executor_to_another() {
    let pool = Pool::new(1).unwrap();
    let (gate, mut call) = Gate::occupy(&pool);
    let timed = one_thread().block_on(async { tokio::time::timeout(BRIEF, &mut call).await });
    timed.unwrap_err();
    let (value, ()) = block_on(futures_util::future::join(call, async { gate.open() }));
    assert_eq!(value.unwrap(), gate.reached());
}

fn a_runtime_that_ends_drops_its_calls_and_their_pool() {
    let (pool, gate, runtime) = (Pool::new(1).unwrap(), Gate::new(), Runtime::new().unwrap());
    let outside = pool.submit(&Context::new(), gate.path(), hold);
    let inside = pool.submit(&Context::new(), 1, double);
    runtime.spawn(async move { (inside.await, pool) });
    gate.reached();
    drop(runtime);
    assert_no_children();
    assert_eq!(kind(block_on(outside)), ErrorKind::Cancelled);
}

pub fn cases() -> Vec<Case> {
    cases![
        tokio_on_many_threads,
        the_futures_crate_on_one_thread,
        a_tokio_timeout_cancels_the_task,
        a_call_moves_from_one_executor_to_another,
        a_runtime_that_ends_drops_its_calls_and_their_pool,
    ]
}
