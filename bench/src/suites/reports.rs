//! What crash reports and `memory_limit` cost.

use crate::contenders::{pool, waiting};
use crate::plan::Goal::CoreUnder;
use crate::plan::{Contender, Per, Row};
use crate::work::{Count, Job, Tasks};

pub fn rows() -> Vec<Row> {
    vec![crash(), watching()]
}

fn crash() -> Row {
    let work = Tasks::new(1, Job::Empty).repeated(5);
    let pool = Contender::ours("Pool", pool::crash_and_call, work);
    let name = "reports: Pool, a crash and the next call";
    Row::new(name, Per::Repeat("pair"), pool)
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
