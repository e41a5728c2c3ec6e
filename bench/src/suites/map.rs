//! Many items on one worker for each core.

use crate::contenders::*;
use crate::plan::Goal::{AtMost, Report};
use crate::plan::{Contender, Goal, Per, Row};
use crate::work::{Job, Tasks};
use multi_proc::Processes;
use multi_thread::Threads;

const ITEM: Per = Per::Item("item");

pub const TINY_ITEMS: Tasks = Tasks::new(100_000, Job::Tiny);

/// Its cost for an item is flat, and 100,000 would take it many seconds in every turn.
pub fn procspawn_pool() -> Option<Contender> {
    let work = Tasks::new(500, Job::Tiny);
    peer!("procspawn::Pool", procspawn::pool_map, work)
}

pub fn rows() -> Vec<Row> {
    let (tiny, uneven) = (
        Tasks::new(1_000_000, Job::Tiny),
        Tasks::new(200, Job::Uneven),
    );
    let processes = Contender::ours("Processes::map", backend::map::<Processes>, TINY_ITEMS);
    vec![
        threads("Threads::map: 1,000,000 tiny items", tiny, Report),
        threads("Threads::map: 200 uneven items", uneven, AtMost(1.02)),
        Row::new("Processes::map: 100,000 tiny items", ITEM, processes)
            .beside(procspawn_pool(), Report),
    ]
}

fn threads(name: &str, work: Tasks, goal: Goal) -> Row {
    let ours = Contender::ours("Threads::map", backend::map::<Threads>, work);
    Row::new(name, ITEM, ours).beside(peer!("rayon par_iter", rayon::par_iter, work), goal)
}
