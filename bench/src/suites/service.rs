//! A pool as a service uses it.

use crate::contenders::*;
use crate::plan::Goal::{AtMost, BytesEachUnder, Faster};
use crate::plan::{Contender, Goal, Layout, Per, Row};
use crate::work::{Count, Job, Tasks};

const WAITED: &str = "Call::wait";
const AWAITED: &str = "Call on tokio";

pub fn rows() -> Vec<Row> {
    vec![
        short_calls(),
        empty_calls(),
        waiting_calls(),
        crash::<0>(),
        crash::<100>(),
    ]
}

/// Calls that a thread waits for, and the same awaited on tokio, each beside `other`.
fn submitted(name: &str, work: Tasks, other: Option<Contender>, goal: Goal) -> Row {
    let mut row = Row::new(
        name,
        Per::Item("call"),
        Contender::ours(WAITED, service::submit, work),
    );
    let beside = other.as_ref().map(|it| it.name.clone()).unwrap_or_default();
    match peer!(AWAITED, tokio::submit, work) {
        Some(mut awaited) => {
            awaited.ours = true;
            row = row.with(awaited);
        }
        None => row.lacks_peers = true,
    }
    row.beside(other, goal).compare(AWAITED, &beside, goal)
}

fn short_calls() -> Row {
    let work = Tasks {
        limit: Some(2),
        ..Tasks::new(700, Job::Sum(55_000))
    };
    let threads = Contender::other("two plain threads", std_scope::halves, work);
    let name = "Pool::submit: 700 calls of about 100 µs on 2 workers";
    submitted(name, work, Some(threads), AtMost(1.15))
}

fn empty_calls() -> Row {
    let work = Tasks::new(10_000, Job::Empty);
    let blocking = peer!("tokio spawn_blocking", tokio::spawn_blocking, work);
    submitted(
        "Pool::submit: 10,000 empty calls at once",
        work,
        blocking,
        Faster(1.0),
    )
}

fn waiting_calls() -> Row {
    let calls = |name, count| Contender::ours(name, service::waiting, Count(count));
    let row = Row::new(
        "Pool::submit: 50,000 waiting calls",
        Per::Sample,
        calls("50,000 calls", 50_000),
    );
    Row {
        runs: 5,
        layout: Layout::Memory,
        ..row.beside(calls("one call", 1), BytesEachUnder(1024.0))
    }
}

fn crash<const MIB: usize>() -> Row {
    let work = Tasks::new(1, Job::Empty).repeated(5);
    let ours = Contender::ours("fork_each_call", service::crash_and_call::<MIB>, work);
    let bare = Contender::other("one bare fork", service::bare_fork::<MIB>, work);
    let name =
        format!("fork_each_call: a crash and the next call, with a state of 1 s and {MIB} MiB");
    Row::new(name, Per::Repeat("pair"), ours).beside(bare, AtMost(3.0))
}
