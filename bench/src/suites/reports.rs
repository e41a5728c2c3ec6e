//! What crash reports and `memory_limit` cost.

use crate::contenders::{backend, pool, waiting};
use crate::plan::Goal::{AtMost, CoreUnder};
use crate::plan::{Contender, Per, Row};
use crate::runner::Stage;
use crate::work::{Count, Job, Tasks};
use multi_proc::Processes;
use std::env;

/// Where `cargo xtask bench` has put a build of this program without the feature `backtrace`.
const PLAIN_BUILD: &str = "MULTI_BENCH_WITHOUT_BACKTRACE";

type Body = fn(&Stage, Tasks) -> anyhow::Result<()>;

pub fn rows() -> Vec<Row> {
    let (calls, four) = (Tasks::new(200, Job::Tiny), Tasks::new(4, Job::Empty));
    let pair = Tasks::new(1, Job::Empty).repeated(5);
    let (call, group) = (Per::Item("call"), Per::Repeat("group"));
    let forks = backend::values::<Processes>;
    vec![
        on_and_off("Pool::call", call, (pool::call, calls), 1.03),
        on_and_off(
            "Processes, 4 empty tasks",
            group,
            (forks, four.repeated(10)),
            1.03,
        ),
        on_and_off(
            "Pool, a crash and the next call",
            Per::Repeat("pair"),
            (pool::crash_and_call, pair),
            1.25,
        ),
        watching(),
    ]
}

fn on_and_off(name: &str, per: Per, (body, work): (Body, Tasks), most: f64) -> Row {
    let on = Contender::ours("with backtraces", body, work);
    let off = env::var_os(PLAIN_BUILD)
        .map(|program| Contender::ours("without", body, work).in_program(program.into()));
    Row::new(format!("reports: {name}"), per, on).beside(off, AtMost(most))
}

fn watching() -> Row {
    const NAME: &str = "100 pool tasks";
    let pool = Contender::ours(NAME, waiting::limited_pool, Count(100));
    let name = "reports: the parent's CPU time while it watches memory";
    let row = Row::new(name, Per::Repeat("second"), pool);
    Row {
        runs: 5,
        ..row.compare(NAME, NAME, CoreUnder(1.0))
    }
}
