//! A reply wakes only the thread that waits for it.

use crate::gate::Gate;
use multi_proc::prelude::*;
use multi_testkit::{Case, Counter, cases, eventually};
use nix::sys::resource::{UsageWho, getrusage};
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

const CALLERS: usize = 1200;

/// How often the threads of this process have gone to sleep.
fn sleeps() -> usize {
    let usage = getrusage(UsageWho::RUSAGE_SELF).unwrap();
    usage.voluntary_context_switches() as usize
}

fn each_of_many_blocked_callers_is_woken_about_once() {
    let pool = Pool::new(1).unwrap();
    let (gate, _running) = Gate::occupy(&pool);
    let (returned, all_counted) = (Counter::new(), Barrier::new(CALLERS + 1));
    // The replies come one by one, so that a thread which is woken in vain sleeps again.
    let task = |_: &Context, ()| {
        thread::sleep(Duration::from_micros(300));
        Ok(())
    };
    let caller = || {
        let result = pool.call(&Context::new(), (), task);
        returned.increment();
        all_counted.wait();
        result.unwrap();
    };
    let count = thread::scope(|s| {
        for _ in 0..CALLERS {
            let builder = thread::Builder::new().stack_size(256 << 10);
            builder.spawn_scoped(s, caller).unwrap();
        }
        eventually("all calls wait", || pool.stats().waiting == CALLERS);
        let before = sleeps();
        gate.open();
        returned.wait_for(CALLERS);
        let count = sleeps() - before;
        all_counted.wait();
        count
    });
    // Each caller sleeps once more, at the barrier. The pool's thread may wake for each reply too.
    assert!(count <= 4 * CALLERS, "{count} sleeps for {CALLERS} calls");
}

pub fn cases() -> Vec<Case> {
    cases![each_of_many_blocked_callers_is_woken_about_once]
}
