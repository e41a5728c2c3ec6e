//! Lines that run in workers, as `-C instrument-coverage` counts them. `.ci/slow coverage` makes
//! such a build.

use crate::host::stdout_of;
use multi_proc::prelude::*;
use multi_testkit::{Need, Suite, cases, program};
use std::{fs, hint};

/// No other line of this binary runs just so many times.
const TIMES: u64 = 777_773;

const INSTRUMENTED: Need = ("a build with `-C instrument-coverage`", || {
    !profiles("nothing", "%p").is_empty()
});

fn run_one_line_many_times(_: &Context, (): ()) -> anyhow::Result<()> {
    (0..TIMES).for_each(|n| _ = hint::black_box(n));
    Ok(())
}

/// The raw profiles that the program `name` and its workers write under `pattern`.
fn profiles(name: &str, pattern: &str) -> Vec<Vec<u8>> {
    let dir = tempfile::tempdir().unwrap();
    let pattern = dir.path().join(format!("{pattern}.profraw"));
    stdout_of(program(name).env("LLVM_PROFILE_FILE", pattern));
    let files = fs::read_dir(&dir).unwrap();
    let read = files.map(|file| fs::read(file.unwrap().path()).unwrap());
    read.collect()
}

/// A raw profile holds its counters as they are in memory.
fn is_counted(name: &str, pattern: &str) -> bool {
    let has_counter = |file: &Vec<u8>| file.chunks(8).any(|it| it == TIMES.to_ne_bytes());
    profiles(name, pattern).iter().any(has_counter)
}

fn a_pool_workers_lines_count() {
    assert!(!is_counted("nothing", "%p"));
    assert!(is_counted("count_in_a_pool", "%p"));
}

fn a_forked_tasks_lines_count_in_continuous_mode() {
    assert!(is_counted("count_in_a_fork", "%p%c"));
}

pub fn add(suite: Suite) -> Suite {
    let cases = cases![
        a_pool_workers_lines_count,
        a_forked_tasks_lines_count_in_continuous_mode,
    ];
    suite
        .module(
            "coverage",
            cases.into_iter().map(|it| it.needs(INSTRUMENTED)),
        )
        .program("nothing", || ())
        .program("count_in_a_pool", || {
            Pool::new(1)?.call(&Context::new(), (), run_one_line_many_times)
        })
        .program("count_in_a_fork", || {
            Processes::new()
                .map([()], run_one_line_many_times)
                .remove(0)
        })
}
