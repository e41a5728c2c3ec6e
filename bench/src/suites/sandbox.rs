//! What confinement costs.

use crate::contenders::*;
use crate::plan::Goal::{AtMost, ExtraAtMost, Faster, Report};
use crate::plan::{Contender, Per, Row};
use crate::work::{Job, Tasks};
use std::time::Duration;

const CONFINED: &str = "a confined Pool";
const PLAIN: &str = "a plain Pool";

/// There are none where a sandbox cannot be had.
pub fn rows() -> Vec<Row> {
    if cfg!(any(not(target_os = "linux"), multi_portable)) {
        return Vec::new();
    }
    let row = |name, per, [confined, plain]: [fn(&_, _) -> _; 2], work: Tasks, goal| {
        Row::new(
            name,
            Per::Item(per),
            Contender::ours(CONFINED, confined, work),
        )
        .beside(Contender::ours(PLAIN, plain, work), goal)
    };
    let forks = Tasks::new(20, Job::Empty);
    vec![
        row(
            "Sandbox: a call's round trip",
            "call",
            [sandbox::call, pool::call],
            Tasks::new(200, Job::Tiny),
            AtMost(1.5),
        ),
        row(
            "Sandbox: a map of 2,000 items of about 20 µs",
            "item",
            [sandbox::map, pool::map],
            Tasks::new(2000, Job::Sum(11_000)),
            AtMost(1.2),
        ),
        row(
            "Sandbox: a worker's start, one call and its end",
            "worker",
            [sandbox::start::<true>, sandbox::start::<false>],
            Tasks::new(4, Job::Empty),
            ExtraAtMost(Duration::from_millis(2)),
        ),
        row(
            "Sandbox: a fresh process for each call, with fork_each_call",
            "call",
            [
                sandbox::fork_each_call::<true>,
                sandbox::fork_each_call::<false>,
            ],
            forks,
            Report,
        )
        .beside_program(
            "bwrap",
            Some(Contender::other("bubblewrap", sandbox::bubblewrap, forks)),
            Faster(5.0),
        ),
    ]
}
