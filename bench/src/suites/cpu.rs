//! Workers that add up numbers: what a backend adds to real work.

use crate::cli::{Backend, Options};
use crate::contenders::{backend, bare_fork, std_scope};
use crate::plan::{Contender, Goal, Layout, Per, Row};
use crate::report::thousands;
use crate::work::{Job, Tasks};
use multi_proc::Processes;
use multi_pthread::Pthreads;
use multi_thread::Threads;

const STD: &str = "std::thread::scope";
const THREAD: &str = "multi_thread::Group";
const PTHREAD: &str = "multi_pthread::Group";
const PROC: &str = "multi_proc::Group";
const FORK: &str = "bare fork";

pub fn contender(backend: Backend, work: Tasks) -> Contender {
    match backend {
        Backend::Thread => Contender::ours(THREAD, backend::values::<Threads>, work),
        Backend::Pthread => Contender::ours(PTHREAD, backend::values::<Pthreads>, work),
        Backend::Proc => Contender::ours(PROC, backend::values::<Processes>, work),
        Backend::Fork => Contender::other(FORK, bare_fork::fork_and_wait, work),
    }
}

pub fn rows(options: &Options) -> Vec<Row> {
    let counts = options.workers.iter();
    counts.map(|&workers| row(options, workers)).collect()
}

fn row(options: &Options, workers: usize) -> Row {
    let work = Tasks::new(workers, Job::Sum(options.iterations));
    let name = format!(
        "cpu: {workers} workers x {} numbers",
        thousands(options.iterations)
    );
    let baseline = Contender::other(STD, std_scope::scope, work);
    let mut row = Row::new(name, Per::Repeat("exec"), baseline);
    for &backend in &options.backends {
        row = row.with(contender(backend, work));
    }
    let targets = options.backends.contains(&Backend::Fork);
    row.layout = Layout::Cpu { workers, targets };
    row.runs = 100;
    row.compare(THREAD, STD, Goal::AtMost(1.02))
        .compare(PTHREAD, STD, Goal::AtMost(1.02))
        .compare(
            PROC,
            STD,
            Goal::AtMost(if options.hog { 1.02 } else { 1.06 }),
        )
        .compare(PROC, FORK, Goal::AtMost(1.02))
}
