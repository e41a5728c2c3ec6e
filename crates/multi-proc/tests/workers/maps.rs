//! Maps reuse their workers, and a worker's death costs exactly one item.

use multi_proc::prelude::*;
use multi_proc::{ErrorKind, Outcome, TaskError};
use multi_testkit::{Case, Counter, cases};
use std::collections::HashSet;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::process;
use std::sync::Arc;

const ITEMS: u32 = 3000;

fn is_fatal(n: u32) -> bool {
    n % 100 < 2
}

/// Appends its number to the log, and then may die.
fn log_and_maybe_die(_: &Context, (log, n): (PathBuf, u32)) -> anyhow::Result<u32> {
    let mut log = OpenOptions::new().append(true).open(log)?;
    log.write_all(&n.to_le_bytes())?;
    if is_fatal(n) { process::abort() } else { Ok(n) }
}

fn each_item_runs_once(map: impl FnOnce(Vec<(PathBuf, u32)>) -> Vec<Result<u32, TaskError>>) {
    let log = tempfile::NamedTempFile::new().unwrap();
    let results = map((0..ITEMS).map(|n| (log.path().to_owned(), n)).collect());
    let signal = libc::SIGABRT;
    let expected = (0..ITEMS).map(|n| match is_fatal(n) {
        true => Err((n as usize, ErrorKind::Crashed { signal })),
        false => Ok(n),
    });
    let got = results.into_iter();
    assert!(
        got.map(|it| it.map_err(|e| (e.index(), e.kind())))
            .eq(expected)
    );
    let bytes = fs::read(log).unwrap();
    let mut ran = Vec::from_iter(bytes.as_chunks().0.iter().map(|&it| u32::from_le_bytes(it)));
    ran.sort_unstable();
    assert_eq!(ran, Vec::from_iter(0..ITEMS));
}

fn a_forked_workers_death_costs_exactly_its_item() {
    each_item_runs_once(|items| Processes::new().limit(3).map(items, log_and_maybe_die));
}

fn a_pool_workers_death_costs_exactly_its_item() {
    let pool = Pool::new(3).unwrap();
    each_item_runs_once(|items| pool.map(&Context::new(), items, log_and_maybe_die));
}

fn a_map_forks_once_for_each_worker() {
    let pids = Processes::new()
        .limit(3)
        .map(0..10_000, |_, _| Ok(process::id()));
    let pids: HashSet<_> = pids.into_iter().map(Result::unwrap).collect();
    assert!(
        pids.len() <= 3 && !pids.contains(&process::id()),
        "{pids:?}"
    );
}

fn items_behind_a_stuck_one_go_to_another_worker() {
    let finished = Counter::new();
    let results = Processes::new().limit(2).map(0..5000, |_, n| {
        if n == 2500 {
            finished.wait_for(4999);
        }
        finished.increment();
        Ok(n)
    });
    assert!(results.into_iter().map(Result::unwrap).eq(0..5000));
}

fn items_need_no_serde() {
    struct Opaque<'a>(&'a str);
    let text = String::from("a bb ccc");
    let lengths = Processes::new().map(text.split(' ').map(Opaque), |_, word| Ok(word.0.len()));
    assert!(lengths.into_iter().map(Result::unwrap).eq(1..=3));
}

fn a_pool_reads_an_endless_input_as_it_goes() {
    let (pool, ctx, read) = (Pool::new(2).unwrap(), Context::new(), Counter::new());
    let items = (0_u64..).inspect(|_| _ = read.increment());
    let mut seen = 0;
    let each = |_| {
        seen += 1;
        assert!(read.get() - seen < 20_000, "it read too far ahead");
        if seen == 50_000 {
            ctx.cancel();
        }
    };
    pool.map_each(&ctx, items, |_, n| Ok(n), each);
    assert_eq!(seen, read.get());
}

/// Beside such a start, items of a millisecond are quick, and are read far ahead.
fn open_files_do_not_run_out_when_a_fork_is_slow() {
    let pause = |millis| std::thread::sleep(std::time::Duration::from_millis(millis));
    crate::support::set_limit(libc::RLIMIT_NOFILE as _, 256);
    let backend = Processes::new().limit(4).on_start(move || {
        pause(20);
        Ok(())
    });
    let files = (0..1500).map(|_| fs::File::open("/dev/null").unwrap());
    let task = |_: &Context, _file| {
        pause(1);
        Ok(fs::File::open("/dev/null").map(drop)?)
    };
    let mut count = 0;
    backend.map_each(files, task, |outcome| {
        outcome.result.unwrap();
        count += 1;
    });
    assert_eq!(count, 1500);
}

/// As on a busy machine, where a new process waits for a core.
fn batches_grow_when_most_starts_are_slow() {
    let forks = Counter::new();
    let backend = Processes::new().limit(1).on_start(move || {
        if forks.increment() > 1 {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        Ok(())
    });
    let mut pids = HashSet::new();
    let each = |outcome: Outcome<u32>| _ = pids.insert(outcome.result.unwrap());
    backend.map_each(0..100, |_, _| Ok(process::id()), each);
    assert!(pids.len() < 40, "{} forks", pids.len());
}

fn a_panic_drops_the_items_before_the_closure() {
    struct Witness(Arc<()>, Counter);
    impl Drop for Witness {
        fn drop(&mut self) {
            if Arc::strong_count(&self.0) == 1 {
                self.1.increment();
            }
        }
    }
    let (token, was_last) = (Arc::new(()), Counter::new());
    let mut items = vec![Arc::clone(&token); 3].into_iter();
    let items = std::iter::from_fn(|| Some(items.next().expect("expected")));
    let witness = Witness(token, was_last.clone());
    let task = move |_: &Context, _| Ok(Arc::strong_count(&{ &witness }.0));
    let map = AssertUnwindSafe(|| Processes::new().map(items, task));
    assert!(std::panic::catch_unwind(map).is_err());
    assert_eq!(was_last.get(), 1);
}

pub fn cases() -> Vec<Case> {
    cases![
        a_forked_workers_death_costs_exactly_its_item,
        a_pool_workers_death_costs_exactly_its_item,
        a_map_forks_once_for_each_worker,
        items_behind_a_stuck_one_go_to_another_worker,
        items_need_no_serde,
        a_panic_drops_the_items_before_the_closure,
        batches_grow_when_most_starts_are_slow,
        open_files_do_not_run_out_when_a_fork_is_slow,
        a_pool_reads_an_endless_input_as_it_goes,
    ]
}
