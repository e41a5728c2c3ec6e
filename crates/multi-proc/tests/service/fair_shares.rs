//! Maps on one pool share its workers by time, not by the number of their items.

use crate::gate::double;
use multi_proc::prelude::*;
use multi_testkit::{Case, Counter};
use std::thread;
use std::time::Duration;

/// How many slow items may end during a quick map. On idle cores it is a few.
const MOST_SLOW_ITEMS: usize = 25;

fn slow_item(ctx: &Context, _: u64) -> anyhow::Result<()> {
    Ok(ctx.sleep(Duration::from_millis(100))?)
}

fn a_quick_map_does_not_wait_for_a_slow_item_for_each_of_its_own(workers: usize) {
    let pool = Pool::new(workers).unwrap();
    let (slow_ctx, slow_items) = (Context::new(), Counter::new());
    thread::scope(|s| {
        s.spawn(|| {
            pool.map_each(&slow_ctx, 0.., slow_item, |outcome| {
                if outcome.result.is_ok() {
                    slow_items.increment();
                }
            });
        });
        slow_items.wait_for(1);
        let before = slow_items.get();
        let results = pool.map(&Context::new(), 0..200, double);
        let meanwhile = slow_items.get() - before;
        slow_ctx.cancel();

        let values = results.into_iter().map(Result::unwrap);
        assert!(values.eq((0..200).map(|n| 2 * n)));
        assert!(meanwhile <= MOST_SLOW_ITEMS, "{meanwhile} slow items ended");
    });
}

fn a_slow_map_and_calls_advance_beside_an_endless_quick_map(workers: usize) {
    let pool = Pool::new(workers).unwrap();
    let (quick_ctx, quick_items) = (Context::new(), Counter::new());
    thread::scope(|s| {
        s.spawn(|| pool.map_each(&quick_ctx, 0.., double, |_| _ = quick_items.increment()));
        // By now the quick map sends its items in large batches.
        quick_items.wait_for(10_000);
        let slow_map = s.spawn(|| pool.map(&Context::new(), 0..4, slow_item));
        let calls = [1, 2, 3].map(|n| pool.call(&Context::new(), n, double).ok());
        let slow_results = slow_map.join();
        quick_ctx.cancel();

        assert_eq!(calls, [2, 4, 6].map(Some));
        assert!(slow_results.unwrap().iter().all(Result::is_ok));
    });
}

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for workers in [1, 2] {
        cases.push(Case::new(
            format!("a_quick_map_does_not_wait_for_a_slow_item_for_each_of_its_own::{workers}"),
            move || a_quick_map_does_not_wait_for_a_slow_item_for_each_of_its_own(workers),
        ));
        cases.push(Case::new(
            format!("a_slow_map_and_calls_advance_beside_an_endless_quick_map::{workers}"),
            move || a_slow_map_and_calls_advance_beside_an_endless_quick_map(workers),
        ));
    }
    cases
}
