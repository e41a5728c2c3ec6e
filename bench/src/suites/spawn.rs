//! Tasks so small that starting and collecting them is all there is to time.

use crate::contenders::*;
use crate::plan::Goal::{AtMost, Faster, Report};
use crate::plan::{Contender, Per, Row};
use crate::work::{Job, Tasks};
use multi_proc::Processes;
use multi_pthread::Pthreads;
use multi_thread::Threads;
use std::time::Duration;

const FOUR: Tasks = Tasks::new(4, Job::Empty);
const GROUP: Per = Per::Repeat("group");

pub fn rows(hog: bool) -> Vec<Row> {
    vec![
        back_to_back(hog),
        after_idle(),
        many(),
        pthreads(),
        processes(),
        large_parent(),
    ]
}

fn threads(work: Tasks) -> Contender {
    Contender::ours("Threads", backend::slots::<Threads>, work)
}

fn std_scope(work: Tasks) -> Contender {
    Contender::other("std::thread::scope", std_scope::scope, work)
}

fn rayon_scope(work: Tasks) -> Option<Contender> {
    peer!("rayon::scope", rayon::scope, work)
}

fn spawn_blocking(work: Tasks) -> Option<Contender> {
    peer!("tokio spawn_blocking", tokio::spawn_blocking, work)
}

fn back_to_back(hog: bool) -> Row {
    let work = FOUR.repeated(300);
    Row::new("Threads: 4 empty tasks, back to back", GROUP, threads(work))
        .beside(std_scope(work), Faster(30.0))
        .beside(rayon_scope(work), if hog { Report } else { Faster(4.0) })
        .beside(spawn_blocking(work), Faster(5.0))
        .beside_program(
            "go",
            peer!("Go errgroup", foreign::errgroup, work),
            AtMost(3.0),
        )
}

fn after_idle() -> Row {
    let work = Tasks {
        idle: Duration::from_millis(1),
        ..FOUR.repeated(15)
    };
    Row::new(
        "Threads: 4 empty tasks, after 1 ms idle",
        GROUP,
        threads(work),
    )
    .beside(std_scope(work), Faster(5.0))
    .beside(rayon_scope(work), Report)
    .beside(spawn_blocking(work), Report)
}

fn many() -> Row {
    const VALUES: &str = "Threads, returning values";
    let work = Tasks {
        limit: Some(2),
        ..Tasks::new(100_000, Job::Tiny)
    };
    let name = "Threads: 100,000 tiny tasks, limit 2";
    Row::new(name, Per::Item("task"), threads(work))
        .with(Contender::ours(VALUES, backend::values::<Threads>, work))
        .beside(rayon_scope(work), AtMost(1.25))
        .compare(VALUES, "rayon::scope", Report)
}

fn pthreads() -> Row {
    let work = FOUR.repeated(100);
    let ours = Contender::ours("Pthreads", backend::values::<Pthreads>, work);
    let bare = Contender::other("bare pthread_create", bare_pthread::create_and_join, work);
    Row::new("Pthreads: 4 empty tasks", GROUP, ours).beside(bare, AtMost(1.1))
}

fn forks(work: Tasks) -> (Contender, Contender, Option<Contender>) {
    (
        Contender::ours("Processes", backend::values::<Processes>, work),
        Contender::other("bare fork", bare_fork::fork_and_wait, work),
        peer!("procspawn::spawn", procspawn::spawn, work),
    )
}

fn processes() -> Row {
    let (ours, bare, procspawn) = forks(FOUR.repeated(10));
    Row::new("Processes: 4 empty tasks", GROUP, ours)
        .beside(bare, Report)
        .beside(procspawn, Faster(4.0))
}

fn large_parent() -> Row {
    let (ours, bare, procspawn) = forks(FOUR);
    let name = "Processes: 1 GiB touched, 4 empty tasks";
    Row::new(name, GROUP, ours.with_heap(1))
        .beside(bare.with_heap(1), Report)
        .beside(procspawn.map(|peer| peer.with_heap(1)), Report)
}
