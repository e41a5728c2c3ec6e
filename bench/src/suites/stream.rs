//! Read, work in parallel, write in order.

use crate::contenders::*;
use crate::machine::parallelism;
use crate::plan::Goal::{AtMost, Faster, PeakAtMost, Report};
use crate::plan::{Contender, Layout, Per, Row};
use crate::work::{Count, Job, Tasks};
use multi_thread::Threads;

pub fn rows() -> Vec<Row> {
    let (short, long) = (
        Tasks::new(20_000, Job::Sum(1100)),
        Tasks::new(4000, Job::Sum(11_000)),
    );
    let row = |name, ours, work| {
        let peer = peer!("rayon par_bridge", rayon::par_bridge, work);
        Row::new(name, Per::Item("item"), ours).beside(peer, AtMost(1.15))
    };
    let threads = Contender::ours("Threads::stream", backend::stream::<Threads>, short);
    let pool = Contender::ours("Pool::stream", pool::stream, long);
    let rows = [
        Some(row(
            "Threads::stream: items of about 2 µs, in order",
            threads,
            short,
        )),
        Some(row(
            "Pool::stream: items of about 20 µs, in order",
            pool,
            long,
        )),
        speed(),
        memory(),
    ];
    rows.into_iter().flatten().collect()
}

fn ours(contender: Option<Contender>) -> Option<Contender> {
    contender.map(|mut it| {
        it.ours = true;
        it
    })
}

fn speed() -> Option<Row> {
    let (size, cores) = (Count(32), Faster(0.9 * parallelism() as f64));
    let mut row = Row::new(
        "gzip: 32 MB of text",
        Per::Item("MB"),
        ours(peer!("Threads", gzip::threads, size))?,
    )
    .with(ours(peer!("Pool", gzip::pool, size))?)
    .beside(peer!("one thread", gzip::one_thread, size), cores)
    .compare("Pool", "one thread", cores)
    .beside_program("pigz", peer!("pigz", gzip::pigz, size), Report);
    row.runs = 9;
    Some(row)
}

fn memory() -> Option<Row> {
    let large = ours(peer!("2 GB", gzip::flow, Count(2000)))?;
    let row = Row::new(
        "gzip: peak memory by the size of the input",
        Per::Item("MB"),
        large,
    );
    Some(Row {
        runs: 1,
        fresh: true,
        layout: Layout::Memory,
        ..row.beside(
            ours(peer!("200 MB", gzip::flow, Count(200))),
            PeakAtMost(1.1),
        )
    })
}
