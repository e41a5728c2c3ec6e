//! A worker crashes while the program has no descriptor free, so its replacement cannot start.

use crate::gate::{Gate, kind};
use crate::support::{die_of, set_limit};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use std::fs::File;
use std::time::Duration;
use std::{iter, thread};

const CRASHED: ErrorKind = ErrorKind::Crashed {
    signal: libc::SIGKILL,
};
const ITEMS: usize = 400;
const CRASHING_ITEM: usize = 20;

/// No descriptor is free until these are dropped.
fn take_all_descriptors() -> Vec<File> {
    set_limit(libc::RLIMIT_NOFILE as _, 64);
    iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

fn crash_at_one_item(_: &Context, item: usize) -> anyhow::Result<()> {
    if item == CRASHING_ITEM {
        // A map queues its later items meanwhile.
        thread::sleep(Duration::from_millis(100));
        die_of(libc::SIGKILL);
    }
    Ok(())
}

fn calls_wait_for_the_worker_that_is_left() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    let descriptors = take_all_descriptors();
    let crash = pool.call(&ctx, CRASHING_ITEM, crash_at_one_item);
    assert_eq!(kind(crash), CRASHED);

    // The worker that is left is busy for long enough that several starts are tried.
    let task = |_: &Context, ()| {
        thread::sleep(Duration::from_millis(5));
        Ok(())
    };
    let calls = [(); 50].map(|()| pool.submit(&ctx, (), task));
    let errors = Vec::from_iter(calls.into_iter().filter_map(|call| call.wait().err()));
    assert!(errors.is_empty(), "{} failed: {}", errors.len(), errors[0]);

    drop(descriptors);
    let [(first, _first_call), (second, _second_call)] = [(); 2].map(|()| Gate::occupy(&pool));
    assert_ne!(first.reached(), second.reached());
}

fn a_failed_start_costs_a_map_one_item() {
    let builder = Pool::builder().workers(1).read_ahead(ITEMS);
    let (pool, ctx) = (builder.build().unwrap(), Context::new());
    let mut descriptors = take_all_descriptors();
    let (mut crashed, mut not_started) = (Vec::new(), 0);
    pool.map_each(&ctx, 0..ITEMS, crash_at_one_item, |outcome| {
        match outcome.result.map_err(|error| error.kind()) {
            Ok(()) => {}
            Err(CRASHED) => crashed.push(outcome.index),
            Err(other) => {
                assert_eq!(other, ErrorKind::NotStarted);
                not_started += 1;
                descriptors.clear();
            }
        }
    });
    assert_eq!(crashed, [CRASHING_ITEM]);
    // On busy cores a few more starts fail before this thread has heard of the first.
    assert!(not_started <= 8, "{not_started} items were not started");
}

fn a_map_ends_if_no_start_ever_succeeds() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let descriptors = take_all_descriptors();
    let mut results = pool.map(&ctx, 0..ITEMS, crash_at_one_item).into_iter();
    assert!(results.by_ref().take(CRASHING_ITEM).all(|it| it.is_ok()));
    assert_eq!(kind(results.next().unwrap()), CRASHED);
    assert!(results.all(|it| kind(it) == ErrorKind::NotStarted));

    drop(descriptors);
    pool.call(&ctx, 0, crash_at_one_item).unwrap();
}

pub fn cases() -> Vec<Case> {
    cases![
        calls_wait_for_the_worker_that_is_left,
        a_failed_start_costs_a_map_one_item,
        a_map_ends_if_no_start_ever_succeeds,
    ]
}
