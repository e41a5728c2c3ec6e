//! A map over endless input ends when its pool is shut down.

use crate::gate::{double, kind};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Flag, cases};
use std::thread;
use std::time::Duration;

/// A map reads far fewer items ahead than this.
const TOO_MANY: usize = 100_000;

fn shut_down_pool() -> Pool {
    let pool = Pool::new(1).unwrap();
    pool.shutdown(Duration::MAX).unwrap();
    pool
}

fn map_each_after_the_shutdown_is_refused_and_ends() {
    let mut refused = 0;
    shut_down_pool().map_each(&Context::new(), 0.., double, |outcome| {
        assert_eq!(kind(outcome.result), ErrorKind::NotStarted);
        refused += 1;
        assert!(refused < TOO_MANY, "the map does not end");
    });
    assert!(refused > 0, "the caller was not told why the map ended");
}

fn a_stream_after_the_shutdown_is_refused_and_ends() {
    let kinds = shut_down_pool().stream(&Context::new(), 0.., double, |outcomes| {
        Vec::from_iter(outcomes.take(TOO_MANY).map(|it| kind(it.result)))
    });
    assert!(kinds.len() < TOO_MANY, "the stream does not end");
    assert_eq!(kinds.first(), Some(&ErrorKind::NotStarted));
}

fn a_running_map_ends_at_the_timeout_of_the_shutdown() {
    let (pool, running) = (Pool::new(1).unwrap(), Flag::new());
    thread::scope(|s| {
        s.spawn(|| pool.map_each(&Context::new(), 0.., double, |_| running.set()));
        running.wait();
        assert_eq!(pool.shutdown(Duration::ZERO).unwrap_err().len(), 1);
    });
}

pub fn cases() -> Vec<Case> {
    cases![
        map_each_after_the_shutdown_is_refused_and_ends,
        a_stream_after_the_shutdown_is_refused_and_ends,
        a_running_map_ends_at_the_timeout_of_the_shutdown,
    ]
}
