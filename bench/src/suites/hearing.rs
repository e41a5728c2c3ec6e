//! What a running task says.

use crate::contenders::hearing::{At, Place, filtered_records, printed_lines};
use crate::contenders::*;
use crate::plan::Goal::{AtMost, Faster, Report};
use crate::plan::{Contender, Per, Row};
use crate::work::Count;
use crate::work::messages::Messages::OneWay;

const MANY: usize = 100_000;
const THREAD: &str = "a thread";

pub fn rows() -> Vec<Row> {
    vec![replies(), waiting_streams(), lines(), records()]
}

fn replies() -> Row {
    const AWAITED: &str = "Replies on tokio";
    const OTHER: &str = "ipc-channel";
    let ours = Contender::ours("Replies in a loop", hearing::replies, Count(MANY));
    let mut row = Row::new(
        "Pool::submit_streaming: 8 B replies",
        Per::Item("reply"),
        ours,
    );
    if let Some(mut awaited) = peer!(AWAITED, tokio::replies, Count(MANY)) {
        awaited.ours = true;
        row = row.with(awaited);
    }
    let other = peer!(OTHER, ipc_channel::pair::<u64>, OneWay(MANY));
    (row.beside(other, Faster(10.0))).compare(AWAITED, OTHER, Faster(10.0))
}

fn waiting_streams() -> Row {
    let calls = |name, count| Contender::ours(name, hearing::waiting_streams, Count(count));
    let name = "Pool::submit_streaming: 1,000 waiting calls";
    let row = Row::new(name, Per::Item("call"), calls("1,000 calls", 1000));
    Row {
        runs: 5,
        ..row.with(calls("one call", 1))
    }
}

fn lines() -> Row {
    let ours = |name, place| Contender::ours(name, printed_lines, At(place, MANY));
    let thread = Contender::other(THREAD, printed_lines, At(Place::Thread, MANY));
    let name = "Output: 100,000 printed lines, to a file";
    let row = Row::new(name, Per::Item("line"), ours("Pool", Place::Pool))
        .with(ours("Processes", Place::Fork))
        .beside(thread, AtMost(1.5))
        .compare("Processes", THREAD, AtMost(1.5));
    Row { runs: 20, ..row }
}

fn records() -> Row {
    let pool = Contender::ours("Pool", filtered_records, At(Place::Pool, MANY));
    let thread = Contender::other(THREAD, filtered_records, At(Place::Thread, MANY));
    let name = "Logs: records that their target filters out";
    Row::new(name, Per::Item("record"), pool).beside(thread, Report)
}
