//! Each confined worker has a queue of its own, and no caller can tell.

use crate::attempts::sys;
use crate::support::{hang, has_ended, signal};
use crate::ways::{Way, call};
use multi_os::descendants::children_of;
use multi_proc::{Context, Descriptor, ErrorKind};
use multi_testkit::{Case, cases, eventually};
use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{process, thread};

pub fn cases() -> Vec<Case> {
    cases![
        no_item_waits_behind_one_that_is_stuck,
        a_call_does_not_wait_for_items_that_have_turned_slow,
        a_crash_costs_one_item_and_none_runs_twice,
        a_worker_that_dies_idle_costs_no_call,
        nor_does_one_that_has_been_stopped,
        nor_do_workers_that_leave_after_each_task,
        many_threads_get_their_own_values,
        each_kill_costs_one_job_at_most,
    ]
}

fn no_item_waits_behind_one_that_is_stuck() {
    let builder = Way::Worker.confined().workers(2).grace(Duration::ZERO);
    let (pool, ctx, mut values) = (builder.build().unwrap(), Context::new(), 0);
    let task: fn(&Context, u32) -> _ = |_, n| if n == 2000 { hang() } else { Ok(()) };
    pool.map_each(&ctx, 0..2200, task, |outcome| {
        values += usize::from(outcome.result.is_ok());
        if values == 2199 {
            ctx.cancel();
        }
    });
    assert_eq!(values, 2199);
}

fn a_call_does_not_wait_for_items_that_have_turned_slow() {
    static SLOW_ITEMS: AtomicUsize = AtomicUsize::new(0);
    let (pool, ctx) = (Way::Worker.confined().build().unwrap(), Context::new());
    let slow_items = || call(&pool, (), |_, ()| Ok(SLOW_ITEMS.load(Relaxed))).unwrap();
    let task: fn(&Context, u32) -> _ = |_, n| {
        if n >= 2000 {
            SLOW_ITEMS.fetch_add(1, Relaxed);
            thread::sleep(Duration::from_millis(200));
        }
        Ok(())
    };
    pool.stream(&ctx, 0..3000, task, |mut outcomes| {
        outcomes.nth(2000).unwrap().result.unwrap();
        assert!(slow_items() < 10);
    });
}

fn a_crash_costs_one_item_and_none_runs_twice() {
    const COUNT: u32 = 5000;
    let (mut reader, writer) = io::pipe().unwrap();
    let builder = Way::Worker.confined().workers(2);
    let make = |runs: Descriptor| Ok(File::from(OwnedFd::from(runs)));
    let pool = builder
        .build_with(OwnedFd::from(writer).into(), make)
        .unwrap();
    let results = pool.map(&Context::new(), 0..COUNT, |_, runs, n| {
        runs.write_all(&n.to_ne_bytes())?;
        if n % 500 == 499 {
            process::abort()
        } else {
            Ok(n)
        }
    });
    drop(pool);
    assert!(
        (0..COUNT)
            .zip(results)
            .all(|(n, it)| it.ok() == Some(n).filter(|_| n % 500 != 499))
    );
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    let mut runs = Vec::from_iter(bytes.as_chunks().0.iter().map(|it| u32::from_ne_bytes(*it)));
    runs.sort_unstable();
    assert!(runs.into_iter().eq(0..COUNT));
}

fn pid(_: &Context, (): ()) -> anyhow::Result<u32> {
    Ok(process::id())
}

fn state_of(pid: u32) -> String {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    stat.rsplit(") ").next().unwrap()[..1].to_owned()
}

fn a_worker_that_dies_idle_costs_no_call() {
    let pool = Way::Worker.confined().build().unwrap();
    for _ in 0..10 {
        let before = call(&pool, (), pid).unwrap();
        signal(before, libc::SIGSTOP);
        eventually("it has stopped", || state_of(before) == "T");
        // It is in that worker's queue by now.
        let next = pool.submit(&Context::new(), (), pid);
        signal(before, libc::SIGKILL);
        assert_ne!(next.wait().unwrap(), before);
    }
}

fn nor_does_one_that_has_been_stopped() {
    let pool = Way::Worker.confined().build().unwrap();
    let before = call(&pool, (), pid).unwrap();
    signal(before, libc::SIGSTOP);
    eventually("it has stopped", || state_of(before) == "T");
    assert_ne!(call(&pool, (), pid).unwrap(), before);
    assert!(has_ended(before));
}

fn nor_do_workers_that_leave_after_each_task() {
    let pool = Way::Worker
        .confined()
        .workers(3)
        .recycle_above(1 << 20)
        .build()
        .unwrap();
    let results = pool.map(&Context::new(), 0..60, |_, n: u8| {
        Ok(vec![n | 1; 4 << 20].leak()[7])
    });
    assert!(
        results
            .into_iter()
            .map(Result::unwrap)
            .eq((0..60).map(|n| n | 1))
    );
    assert!(pool.stats().restarts >= 50);
}

fn many_threads_get_their_own_values() {
    let pool = Way::Worker.confined().workers(2).build().unwrap();
    thread::scope(|scope| {
        for caller in 0..8_u32 {
            let pool = &pool;
            scope.spawn(move || {
                for n in 0..300 {
                    assert_eq!(
                        call(pool, (caller, n), |_, it| Ok(it)).unwrap(),
                        (caller, n)
                    );
                }
                let items = pool.map(&Context::new(), 0..2000, |_, n: u32| Ok(n));
                assert!(items.into_iter().map(Result::unwrap).eq(0..2000));
                let late = Context::new().with_timeout(Duration::from_millis(1));
                for item in pool
                    .map(&late, 0..2000, |_, n: u32| Ok(n))
                    .into_iter()
                    .filter_map(Result::err)
                {
                    assert!(
                        matches!(item.kind(), ErrorKind::Cancelled | ErrorKind::TimedOut),
                        "{item}"
                    );
                }
            });
        }
    });
}

fn each_kill_costs_one_job_at_most() {
    const KILLS: usize = 100;
    let runs = tempfile::NamedTempFile::new().unwrap();
    let appending = File::options().append(true).open(&runs).unwrap();
    let make = |runs: Descriptor| Ok(File::from(OwnedFd::from(runs)));
    let builder = Way::Worker.confined().workers(3);
    let pool = builder
        .build_with(OwnedFd::from(appending).into(), make)
        .unwrap();
    let task: fn(&Context, &mut File, u64) -> _ = |_, runs, n| {
        runs.write_all(&n.to_ne_bytes())?;
        Ok((n, process::id()))
    };
    let (ctx, kills, failures) = (Context::new(), AtomicUsize::new(0), AtomicUsize::new(0));
    let caller = |first: u64, batch: u64| {
        let mut answered = Vec::new();
        for start in (first..)
            .step_by(batch as usize)
            .take_while(|_| kills.load(Relaxed) < KILLS)
        {
            let results = match batch {
                1 => vec![pool.call(&ctx, start, task)],
                _ => pool.map(&ctx, start..start + batch, task),
            };
            for (n, result) in (start..).zip(results) {
                let Ok((value, pid)) = result else {
                    failures.fetch_add(1, Relaxed);
                    continue;
                };
                assert_eq!(value, n);
                answered.push(n);
                // The pool may have reaped it, so it is signalled only if it is still a child.
                let pidfd = (fastrand::u64(..batch * 5) == 0)
                    .then(|| multi_os::open_pidfd(pid.cast_signed()));
                if let Some(Ok(pidfd)) = pidfd
                    && children_of(process::id().cast_signed()).contains(&pid.cast_signed())
                {
                    kills.fetch_add(1, Relaxed);
                    let _ = sys!(
                        SYS_pidfd_send_signal,
                        pidfd.as_raw_fd(),
                        libc::SIGKILL,
                        0_usize,
                        0
                    );
                }
            }
        }
        answered
    };
    let answered = thread::scope(|scope| {
        let callers = [(1, 1), (2, 1), (3, 500), (4, 500)]
            .map(|(n, batch)| scope.spawn(move || caller(n << 40, batch)));
        callers.map(|it| it.join().unwrap()).concat()
    });
    drop(pool);
    let bytes = std::fs::read(&runs).unwrap();
    let run = BTreeSet::from_iter(bytes.as_chunks().0.iter().map(|it| u64::from_ne_bytes(*it)));
    assert_eq!(run.len() * 8, bytes.len(), "a job has run twice");
    assert!(answered.iter().all(|it| run.contains(it)));
    assert!(failures.into_inner() <= kills.into_inner());
}
