//! Calls into one worker process for each core.

use super::map::{TINY_ITEMS, procspawn_pool};
use crate::contenders::*;
use crate::plan::Goal::{AtMost, Faster, Report};
use crate::plan::{Contender, Per, Row};
use crate::work::data::requests;
use crate::work::{Count, Job, Tasks};
use multi_proc::Pool;

const PYTHON: &str = "ProcessPoolExecutor";

pub fn rows() -> Vec<Row> {
    let (calls, four) = (Tasks::new(200, Job::Tiny), Tasks::new(4, Job::Empty));
    let call = |name| Contender::ours(name, pool::call, calls);
    let start = |name| Contender::ours(name, pool::start_and_map, four);
    let map = Contender::ours("Pool::map", pool::map, TINY_ITEMS);
    let (large, small) = ("Pool, large parent", "Pool, small parent");
    let rows = vec![
        Row::new(
            "Pool::call: round trip",
            Per::Item("call"),
            call("Pool::call"),
        )
        .beside(
            peer!("procspawn::Pool", procspawn::pool_call, calls),
            Faster(20.0),
        )
        .beside_program(
            "python3",
            peer!(PYTHON, foreign::executor_call, calls),
            Report,
        ),
        struct_call(),
        Row::new("Pool::map: 100,000 tiny items", Per::Item("item"), map)
            .beside(procspawn_pool(), Report)
            .beside_program(
                "python3",
                peer!(PYTHON, foreign::executor_map, TINY_ITEMS),
                Report,
            ),
        Row::new(
            "Pool::call: 1 GiB touched, round trip",
            Per::Item("call"),
            call(large).with_heap(1),
        )
        .beside(call(small), Report),
        Row::new(
            "Pool: 1 GiB touched, start, 4 empty tasks and stop",
            Per::Repeat("pool"),
            start(large).with_heap(1),
        )
        .beside(start(small), Report),
        Row::new(
            "Pool: no set-up, start, 4 empty tasks and stop",
            Per::Repeat("pool"),
            start("Pool"),
        )
        .beside(
            Contender::ours("Pool, after init", pool::start_with_init, four),
            AtMost(1.1),
        ),
    ];
    #[cfg(feature = "peers")]
    let rows = rows.into_iter().chain(from_python(calls)).collect();
    rows
}

/// It needs the module of `examples/python-extension`.
#[cfg(feature = "peers")]
fn from_python(calls: Tasks) -> Option<Row> {
    let ours = Contender::ours("a Pool in the module", foreign::module_call, calls);
    let theirs = Contender::other(PYTHON, foreign::module_in_executor, calls);
    let row = Row::new("From Python: a small call", Per::Item("call"), ours);
    foreign::has_module().then(|| row.beside(theirs, Faster(10.0)))
}

fn struct_call() -> Row {
    let calls = Count(200);
    let ours = Contender::ours("Pool::call", requests::<Pool>, calls);
    let theirs = peer!("procspawn::Pool", requests::<data::Procspawn>, calls);
    Row::new(
        "Pool::call: a struct of five fields",
        Per::Item("call"),
        ours,
    )
    .beside(theirs, Report)
}
