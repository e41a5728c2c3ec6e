//! How time and memory grow with the work.

use super::{chan, cpu, map, pool, spawn};
use crate::cli::Backend;
use crate::contenders::{self, backend, load, stress};
use crate::plan::{Contender, Goal, Layout, Per, Row};
use crate::report::thousands;
use crate::runner::Stage;
use crate::work::{Count, Job, Tasks};
use multi_proc::Processes;
use multi_pthread::Pthreads;
use multi_thread::Threads;

/// Samples here take up to seconds, and the targets are coarse.
const RUNS: usize = 5;
/// With fewer, the noise in a ratio of times is as large as the slack in its target.
const TENFOLD_RUNS: usize = 15;

/// Ten times the work may take ten times as long, and a fifth more for noise.
const LINEAR: Goal = Goal::AtMost(12.0);

/// Those whose own growth is shown beside ours. We may grow as much as they do.
const PEERS: [&str; 2] = ["rayon par_iter", "bare pthread_create"];

/// The parent's CPU time for an item, with eight or ten times as many processes.
const NEARLY_CONSTANT: Goal = Goal::AtMost(2.0);

const FLAT: Goal = Goal::PeakUnder(50.0);
const PROPORTIONAL: Goal = Goal::PeakAtMost(10.0);

pub fn rows() -> Vec<Row> {
    let mut rows = stresses();
    #[cfg(target_os = "linux")]
    rows.push(refusal());
    rows.push(fork_per_gib());
    rows.push(waiting());
    rows.extend([large_pool(), large_group(), shared_pool()]);
    rows.extend(other_suites());
    for row in &mut rows {
        let is_tenfold = row.comparisons.iter().any(|it| it.goal == LINEAR);
        row.runs = if is_tenfold { TENFOLD_RUNS } else { RUNS };
        row.layout = Layout::Memory;
    }
    rows
}

fn sizes(small: &Contender, prefix: &str) -> [Contender; 2] {
    [small.items, small.items * 10].map(|items| {
        let mut contender = small.resized(items);
        contender.name = format!("{prefix}size {}", thousands(items));
        contender
    })
}

/// `small` beside itself at ten times the size.
fn tenfold(name: &str, small: &Contender, memory: Goal) -> Row {
    let [small, large] = sizes(small, "");
    let names = (large.name.clone(), small.name.clone());
    Row::new(format!("scale: {name}"), Per::Sample, small)
        .with(large)
        .compare(&names.0, &names.1, LINEAR)
        .compare(&names.0, &names.1, memory)
}

fn stresses() -> Vec<Row> {
    use stress::{completed, failures, map_each, stream, units};
    const MILLION: usize = 1_000_000;
    let row = |name, body: fn(&Stage, Count) -> anyhow::Result<()>, count, memory| {
        tenfold(name, &Contender::ours(name, body, Count(count)), memory)
    };
    vec![
        row(
            "Threads: () tasks under a limit",
            units::<Threads>,
            MILLION,
            FLAT,
        ),
        // Ten million new threads or processes would take from minutes to an hour.
        row(
            "Pthreads: () tasks under a limit",
            units::<Pthreads>,
            2000,
            FLAT,
        ),
        row(
            "Processes: () tasks under a limit",
            units::<Processes>,
            200,
            FLAT,
        ),
        row(
            "Threads: values through completed",
            completed::<Threads>,
            MILLION,
            FLAT,
        ),
        row(
            "Threads: values through map_each",
            map_each::<Threads>,
            MILLION,
            FLAT,
        ),
        row(
            "Pthreads: values through map_each",
            map_each::<Pthreads>,
            MILLION,
            FLAT,
        ),
        row(
            "Processes: values through map_each",
            map_each::<Processes>,
            MILLION,
            FLAT,
        ),
        row(
            "Threads: values through stream",
            stream::<Threads>,
            MILLION,
            FLAT,
        ),
        row(
            "Threads: failures",
            failures::<Threads>,
            10_000,
            PROPORTIONAL,
        ),
    ]
}

/// It limits the address space, which macOS cannot.
#[cfg(target_os = "linux")]
fn refusal() -> Row {
    use crate::contenders::refusal::refused;
    let threads = Contender::ours("Threads", refused::<Threads>, Count(100));
    let pthreads = Contender::ours("Pthreads", refused::<Pthreads>, Count(100));
    let row = Row::new("scale: the OS refuses 100 threads", Per::Sample, threads);
    Row {
        fresh: true,
        ..row.with(pthreads)
    }
}

fn fork_per_gib() -> Row {
    let work = Tasks::new(1, Job::Empty).repeated(5);
    let parent =
        |name, gib| Contender::ours(name, backend::values::<Processes>, work).with_heap(gib);
    let name = "scale: Processes: one task, by the memory that the parent has touched";
    Row::new(name, Per::Repeat("fork"), parent("0 GiB", 0))
        .with(parent("1 GiB", 1))
        .with(parent("2 GiB", 2))
        .compare("1 GiB", "0 GiB", Goal::ReportPerGib)
        .compare("2 GiB", "0 GiB", Goal::ReportPerGib)
}

fn waiting() -> Row {
    use crate::contenders::waiting::{busy_pool, children, idle_pool};
    let names = ["500 forked tasks", "500 pool tasks", "an idle pool"];
    let [forked, pooled, idle] = names;
    let name = "scale: the parent's CPU time while its children sleep";
    let first = Contender::ours(forked, children, Count(500));
    Row::new(name, Per::Repeat("second"), first)
        .with(Contender::ours(pooled, busy_pool, Count(500)))
        .with(Contender::ours(idle, idle_pool, Count(8)))
        .compare(forked, forked, Goal::CoreUnder(0.5))
        .compare(pooled, pooled, Goal::CoreUnder(0.5))
        // Reading the clocks costs this much.
        .compare(idle, idle, Goal::CoreUnder(0.001))
}

fn large_pool() -> Row {
    let items = Count(2000);
    let large = Contender::ours("256 workers", load::pool_of::<256>, items);
    let small = Contender::ours("32 workers", load::pool_of::<32>, items);
    let name = "scale: the parent's CPU time for each item, by the size of the pool";
    Row::new(name, Per::Item("item"), large).beside(small, NEARLY_CONSTANT)
}

fn large_group() -> Row {
    let tasks = Count(100);
    let large = Contender::ours("800 live processes", load::group_of::<800>, tasks);
    let small = Contender::ours("80 live processes", load::group_of::<80>, tasks);
    let name = "scale: the parent's CPU time for each task, by the size of the group";
    Row::new(name, Per::Item("task"), large).beside(small, NEARLY_CONSTANT)
}

fn shared_pool() -> Row {
    let work = Tasks::new(200, Job::Tiny);
    let shared = Contender::ours("with the slow map", load::beside_slow_map, work);
    let alone = Contender::ours("the map alone", contenders::pool::map, work);
    let name = "scale: a map of 200 tiny items that shares its pool with a map of 100 ms items";
    Row::new(name, Per::Sample, shared).beside(alone, Goal::Report)
}

/// Our contender in each row of the other suites.
fn other_suites() -> Vec<Row> {
    let mut rows = Vec::new();
    for backend in [Backend::Thread, Backend::Pthread, Backend::Proc] {
        let ours = cpu::contender(backend, Tasks::new(4, Job::Sum(10_000_000)));
        let name = format!("{}: 4 workers x 10,000,000 numbers, and tenfold", ours.name);
        rows.push(tenfold(&name, &ours, PROPORTIONAL));
    }
    let others = [spawn::rows(false), map::rows(), pool::rows(), chan::rows()];
    for row in others.iter().flatten() {
        let ours = &row.contenders[0];
        // A large heap has a row of its own.
        if ours.heap_gib == 0 {
            let name = format!("{}, and tenfold", row.name);
            let peer = row.contenders.iter().find(|it| PEERS.contains(&&*it.name));
            rows.push(
                peer.into_iter()
                    .fold(tenfold(&name, ours, PROPORTIONAL), with_growth_of),
            );
        }
    }
    rows
}

fn with_growth_of(mut row: Row, peer: &Contender) -> Row {
    let [small, large] = sizes(peer, &format!("{}, ", peer.name));
    let names = (large.name.clone(), small.name.clone());
    row.or_as = Some(names.0.clone());
    row.with(small)
        .with(large)
        .compare(&names.0, &names.1, Goal::Report)
}
