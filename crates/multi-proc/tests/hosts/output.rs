//! Standard streams that several processes or threads share.

use multi_proc::prelude::*;
use multi_testkit::{Suite, cases, program};
use std::io::{self, Write};
use std::sync::mpsc;
use std::thread;

const WORKERS: usize = 4;
const LINES: usize = 5000;

fn log_lines() {
    let log = |_: &Context, worker: usize| {
        for n in 0..LINES {
            io::stderr().write_all(format!("worker {worker} says {n}\n").as_bytes())?;
        }
        Ok(())
    };
    let forked = Processes::new().limit(WORKERS).map(0..WORKERS, log);
    let pool = Pool::new(WORKERS).unwrap();
    let pooled = pool.map(&Context::new(), WORKERS..2 * WORKERS, log);
    forked.into_iter().chain(pooled).for_each(Result::unwrap);
}

fn lines_that_are_written_at_once_stay_whole() {
    let output = program("log_lines").output().unwrap();
    let mut counts = [0; 2 * WORKERS];
    for line in String::from_utf8(output.stderr).unwrap().lines() {
        let worker: usize = line.split(' ').nth(1).unwrap().parse().unwrap();
        assert_eq!(line, format!("worker {worker} says {}", counts[worker]));
        counts[worker] += 1;
    }
    assert_eq!(counts, [LINES; 2 * WORKERS]);
}

/// One that kept `stdout().lock()` while it waits would stall each reply.
fn a_logging_thread_that_locks_for_each_line_stalls_no_reply() {
    let log = |_: &Context, ()| {
        let (lines, queue) = mpsc::sync_channel(0);
        thread::spawn(move || queue.iter().for_each(|line: &str| println!("{line}")));
        ["one", "two"]
            .into_iter()
            .try_for_each(|it| lines.send(it))?;
        // The thread outlives the task.
        std::mem::forget(lines);
        Ok(())
    };
    let pool = Pool::new(1).unwrap();
    pool.call(&Context::new(), (), log).unwrap();
}

pub fn add(suite: Suite) -> Suite {
    let cases = cases![
        lines_that_are_written_at_once_stay_whole,
        a_logging_thread_that_locks_for_each_line_stalls_no_reply,
    ];
    suite
        .module("output", cases)
        .program("log_lines", log_lines)
}
