//! Messages between processes, and between threads for comparison.

use crate::contenders::*;
use crate::plan::Goal::{AtMost, Faster, Report};
use crate::plan::{Contender, Goal, Per, Row};
use crate::work::Count;
use crate::work::messages::Messages::{self, OneWay, RoundTrips};
use crate::work::messages::{Blob, KIB, MIB, Message};
use multi_proc::Processes;
use multi_thread::Threads;

const MESSAGE: Per = Per::Item("message");
const ON_THREADS: &str = "Chan, threads";
const CROSSBEAM: &str = "crossbeam-channel, threads";

pub fn rows() -> Vec<Row> {
    let (small, trips) = (OneWay(30_000), RoundTrips(500));
    let trip = Per::Item("trip");
    vec![
        and_threads(
            pair::<u64>("Chan: 8 B one way", MESSAGE, small, 30.0),
            small,
            AtMost(2.0),
        ),
        pair::<Blob<KIB>>("Chan: 1 KiB one way", MESSAGE, OneWay(20_000), 8.0),
        pair::<Blob<MIB>>("Chan: 1 MiB one way", MESSAGE, OneWay(50), 4.0),
        and_threads(
            pair::<u64>("Chan: 8 B round trip", trip, trips, 5.0),
            trips,
            Report,
        ),
        crowd(),
    ]
}

fn pair<M: Message>(name: &str, per: Per, work: Messages, target: f64) -> Row {
    let ours = Contender::ours("Chan", chan::pair::<Processes, M>, work);
    Row::new(name, per, ours)
        .beside(
            peer!("ipc-channel", ipc_channel::pair::<M>, work),
            Faster(target),
        )
        .beside(Contender::other("a pipe", pipe::pair::<M>, work), Report)
}

/// Only for numbers: of anything larger, crossbeam-channel moves just the pointer.
fn and_threads(row: Row, work: Messages, goal: Goal) -> Row {
    let ours = Contender::ours(ON_THREADS, chan::pair::<Threads, u64>, work);
    beside_crossbeam(row, ours, peer!(CROSSBEAM, crossbeam::pair, work), goal)
}

fn crowd() -> Row {
    let work = Count(100_000);
    let processes = Contender::ours("Chan", chan::crowd::<Processes>, work);
    let threads = Contender::ours(ON_THREADS, chan::crowd::<Threads>, work);
    let row = Row::new("Chan: 8 B, 4 senders and 4 receivers", MESSAGE, processes);
    beside_crossbeam(
        row,
        threads,
        peer!(CROSSBEAM, crossbeam::crowd, work),
        Report,
    )
}

fn beside_crossbeam(
    row: Row,
    on_threads: Contender,
    crossbeam: Option<Contender>,
    goal: Goal,
) -> Row {
    row.with(on_threads)
        .beside(crossbeam, Report)
        .compare(ON_THREADS, CROSSBEAM, goal)
}
