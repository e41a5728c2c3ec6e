//! Deadlines, and limits on memory, CPU time and the size of results.

use crate::support::{BRIEF, MB, assert_no_children, assert_says, hang, has_ended};
use crate::way::{Way, each_way};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Counter, cases, eventually, scaled};
use serde_bytes::ByteBuf;
use std::hint::black_box;
use std::process::{self, Command};
use std::time::{Duration, Instant};

/// Long enough for a task that only returns.
fn ample() -> Duration {
    scaled(Duration::from_millis(700))
}

fn a_task_that_ignores_its_deadline_is_killed_after_the_grace(way: Way) {
    let began = Instant::now();
    let way = way.task_timeout(ample()).grace(BRIEF);
    let error = way.one_fails(|_, bad| if bad { hang() } else { Ok(()) });
    assert!(began.elapsed() >= ample() + BRIEF);
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_says(&error, "killed after a grace of 20ms");
    assert_no_children();
}

fn a_kill_without_grace_is_told_in_plain_words(way: Way) {
    let way = way.task_timeout(BRIEF).grace(Duration::ZERO);
    let [result] = way.run([()], |_, ()| -> anyhow::Result<()> { hang() });
    assert_says(&result.unwrap_err(), "timed out, and was killed at once");
}

/// The kill comes while the OS writes the core. Where cores go to a program, none is dumped.
#[cfg(target_os = "linux")]
fn a_crash_that_dumps_core_past_the_deadline_is_a_crash(way: Way) {
    use nix::sys::resource::{Resource::RLIMIT_CORE, getrlimit, setrlimit};
    fn crash_at_the_deadline(ctx: &Context, dir: std::path::PathBuf) -> anyhow::Result<u8> {
        if std::fs::read_to_string("/proc/sys/kernel/core_pattern")?.starts_with("core") {
            std::env::set_current_dir(dir)?;
            let (_, hard) = getrlimit(RLIMIT_CORE)?;
            setrlimit(RLIMIT_CORE, hard, hard)?;
        }
        let _heap = black_box(vec![1_u8; 200 * MB]);
        ctx.wait();
        Ok(crate::support::read_null())
    }
    let dir = tempfile::tempdir().unwrap();
    let run = |way: &Way| {
        let [result] = way.run([dir.path().to_owned()], crash_at_the_deadline);
        result.unwrap_err()
    };
    let way = way.task_timeout(2 * ample()).grace(2 * BRIEF);
    let mut error = run(&way);
    // On a busy machine so short a grace can end before the fault. No core has been begun then.
    if error.kind() == ErrorKind::TimedOut && dir.path().read_dir().unwrap().next().is_none() {
        error = run(&way.grace(Duration::MAX));
    }
    let signal = libc::SIGSEGV;
    assert_eq!(error.kind(), ErrorKind::Crashed { signal }, "{error}");
}

/// A subreaper inherits orphans as process 1 does.
#[cfg(target_os = "linux")]
fn kill_descendants_leaves_no_zombie_to_a_host_that_inherits_orphans(way: Way) {
    nix::sys::prctl::set_child_subreaper(true).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("pid");
    let [result] = way
        .kill_descendants()
        .run([path.clone()], |_, path| -> anyhow::Result<()> {
            let sleep = Command::new("sleep").arg("600").spawn()?;
            std::fs::write(path, format!("/proc/{}", sleep.id()))?;
            process::abort()
        });
    assert_says(&result.unwrap_err(), "SIGABRT");
    let entry = std::fs::read_to_string(path).unwrap();
    eventually("the orphan is reaped", || !std::fs::exists(&entry).unwrap());
}

fn a_stopped_process_is_killed_at_its_deadline(way: Way) {
    let way = way.task_timeout(BRIEF).grace(BRIEF);
    // SAFETY: the call takes no pointer.
    let [result] = way.run([()], |_, ()| Ok(unsafe { libc::raise(libc::SIGSTOP) }));
    assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
}

fn a_value_returned_within_the_grace_is_kept(way: Way) {
    let way = way.task_timeout(BRIEF).grace(Duration::MAX);
    let [late, gave_up] = way.run([true, false], |ctx, finish| {
        ctx.wait();
        if !finish {
            ctx.check()?;
        }
        Ok(7)
    });
    assert_eq!(late.unwrap(), 7);
    assert_eq!(gave_up.unwrap_err().kind(), ErrorKind::TimedOut);
}

#[cfg(target_os = "linux")]
fn memory_limit_stops_a_task_that_eats_memory(way: Way) {
    // The parent's own heap does not count.
    let _heap = black_box(vec![1_u8; 100 * MB]);
    let error = way.memory_limit(64 * MB).one_fails(|_, bad| {
        let size = if bad { 256 * MB } else { 16 * MB };
        Ok(black_box(vec![1_u8; size]).len())
    });
    assert_says(&error, "killed by SIGABRT");
    assert_says(&error, "`memory_limit`");
}

fn a_result_over_the_size_limit_is_refused(way: Way) {
    let error = way
        .max_result_size(MB)
        .one_fails(|_, bad| Ok(ByteBuf::from(vec![1; if bad { MB + 1 } else { MB - 8 }])));
    assert_eq!(error.kind(), ErrorKind::Codec);
    assert_says(&error, "`max_result_size`");
}

fn a_huge_error_is_cut_and_not_lost(way: Way) {
    let error = way.max_result_size(8).one_fails(|_, bad| {
        anyhow::ensure!(!bad, "it began so{}", " and went on".repeat(MB));
        Ok(())
    });
    assert_eq!(error.kind(), ErrorKind::Failed);
    assert!(error.to_string().contains("it began so"));
    assert!(error.to_string().len() < 2 * MB);
}

fn a_failing_on_start_is_the_reason_for_every_task(way: Way) {
    type Hook = fn() -> anyhow::Result<()>;
    let hooks: [(Hook, &str); 3] = [
        (|| anyhow::bail!("no licence"), "no licence"),
        (|| panic!("no licence"), "no licence"),
        (|| process::abort(), "SIGABRT"),
    ];
    let mut way = way;
    for (hook, words) in hooks {
        way = way.on_start(hook);
        for result in way.run([(); 5], |_, ()| Ok(())) {
            assert_says(&result.unwrap_err(), words);
        }
    }
    assert_no_children();
}

fn a_late_task_is_killed_while_its_owner_is_busy() {
    let pid = Counter::new();
    let backend = Processes::new().task_timeout(ample()).grace(BRIEF);
    let result: Result<Vec<()>, _> = backend.scope(|g| {
        g.spawn(|_| {
            pid.set(process::id() as usize);
            hang()
        });
        pid.wait_for(1);
        eventually("the task is killed", || has_ended(pid.get() as u32));
    });
    assert_eq!(result.unwrap_err().first().kind(), ErrorKind::TimedOut);
}

fn cpu_limit_stops_a_task_that_spins() {
    // Even in a program that waits for its signals on one thread.
    nix::sys::signal::SigSet::all().thread_block().unwrap();
    let backend = Processes::new().limit(1).cpu_limit(Duration::from_secs(1));
    let results = backend.map([false, true, false], |_, spin| {
        while black_box(spin) {}
        Ok(())
    });
    assert!(results[0].is_ok() && results[2].is_ok());
    let (error, signal) = (results[1].as_ref().unwrap_err(), libc::SIGXCPU);
    assert_eq!(error.kind(), ErrorKind::Crashed { signal });
    assert_says(error, "`cpu_limit`");
}

fn kill_descendants_ends_a_subprocess_however_the_task_ends() {
    let endings: [fn() -> anyhow::Result<()>; 3] = [|| hang(), || process::abort(), || Ok(())];
    let backend = Processes::new().task_timeout(ample()).grace(BRIEF);
    let backend = backend.kill_descendants();
    for ending in endings {
        let pid = Counter::new();
        let _ = backend.map([()], |_, ()| {
            pid.set(Command::new("sleep").arg("60").spawn()?.id() as usize);
            ending()
        });
        assert_ne!(pid.get(), 0);
        eventually("the subprocess ends", || has_ended(pid.get() as u32));
    }
}

fn a_large_result_arrives_while_the_owner_waits_to_spawn() {
    let values = Processes::new().limit(1).scope(|g| {
        for size in [100 * MB, 1, 2] {
            g.spawn(move |_| Ok(ByteBuf::from(vec![7; size])));
        }
    });
    let expected = [100 * MB, 1, 2].map(|size| ByteBuf::from(vec![7; size]));
    assert!(values.unwrap() == expected);
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        a_task_that_ignores_its_deadline_is_killed_after_the_grace,
        a_kill_without_grace_is_told_in_plain_words,
        #[cfg(target_os = "linux")]
        a_crash_that_dumps_core_past_the_deadline_is_a_crash,
        #[cfg(target_os = "linux")]
        kill_descendants_leaves_no_zombie_to_a_host_that_inherits_orphans,
        a_stopped_process_is_killed_at_its_deadline,
        a_value_returned_within_the_grace_is_kept,
        #[cfg(target_os = "linux")]
        memory_limit_stops_a_task_that_eats_memory,
        a_result_over_the_size_limit_is_refused,
        a_huge_error_is_cut_and_not_lost,
        a_failing_on_start_is_the_reason_for_every_task,
    ];
    all.extend(cases![
        a_late_task_is_killed_while_its_owner_is_busy,
        cpu_limit_stops_a_task_that_spins,
        kill_descendants_ends_a_subprocess_however_the_task_ends,
        a_large_result_arrives_while_the_owner_waits_to_spawn,
    ]);
    all
}
