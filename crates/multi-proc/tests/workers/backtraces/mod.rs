//! A failure says where it happened, and saying so changes nothing.

mod crash_site;
mod handlers;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod signal_stacks;

use crate::support::{BRIEF, MB, assert_no_children, assert_says, hang, read_null, set_handler};
use crate::way::{Kind, Way, each_way};
use libc::{SIGABRT, SIGSEGV};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TaskError};
use multi_testkit::{Case, Suite, cases, program, scaled};
use std::hint::black_box;
use std::time::Duration;
use std::{process, ptr, thread};

/// Long enough for a task to get to where it hangs.
fn ample() -> Duration {
    scaled(Duration::from_millis(700))
}

#[track_caller]
fn assert_names(error: &TaskError, words: &str) {
    let backtrace = error.backtrace().unwrap_or_default();
    assert!(backtrace.contains(words), "no {words:?} in {error:?}");
}

#[track_caller]
fn assert_crash(error: &TaskError, signal: i32, function: &str) {
    assert_eq!(error.kind(), ErrorKind::Crashed { signal }, "{error:?}");
    assert_names(error, function);
}

#[inline(never)]
fn dive(depth: u64) -> u64 {
    let frame = black_box([depth; 32]);
    match black_box(true) {
        true => black_box(dive(depth + 1)) + frame[1],
        false => 0,
    }
}

#[inline(never)]
fn gives_up() {
    black_box(process::abort as fn() -> !)()
}

fn a_fault_has_its_function_first_and_none_of_the_parents(way: Way) {
    let error = way.one_fails(|_, bad| Ok(if bad { read_null() } else { 0 }));
    assert_crash(&error, SIGSEGV, "support::read_null");
    let backtrace = error.backtrace().unwrap();
    assert!(!backtrace.contains("multi_crash::"), "{backtrace}");
    assert!(!backtrace.contains("one_fails"), "{backtrace}");
    assert!(error.to_string().ends_with("killed by SIGSEGV"));
    assert!(format!("{error:?}").contains("support::read_null"));
    if cfg!(debug_assertions) {
        assert_names(&error, "tests/workers/support.rs:");
    }
}

fn each_crash_has_its_own_backtrace(way: Way) {
    let [abort, fine, kill, fault] = way.run([0, 1, 2, 3], |_, n| {
        match n {
            0 => gives_up(),
            2 => crate::support::die_of(libc::SIGKILL),
            3 => _ = read_null(),
            _ => {}
        }
        Ok(())
    });
    assert_crash(&abort.unwrap_err(), SIGABRT, "gives_up");
    fine.unwrap();
    assert_eq!(kill.unwrap_err().backtrace(), None);
    assert_crash(&fault.unwrap_err(), SIGSEGV, "read_null");
}

fn a_stack_overflow_on_any_thread_is_named_once(way: Way) {
    let results = way.run([false, true], |_, on_thread| match on_thread {
        true => Ok(thread::spawn(|| dive(0)).join().unwrap()),
        false => Ok(dive(0)),
    });
    // std's handler still has its say. With musl it does not know where the main stack ends.
    let on_main = if cfg!(target_env = "musl") && matches!(way.kind, Kind::PoolCall | Kind::PoolMap)
    {
        SIGSEGV
    } else {
        SIGABRT
    };
    for (error, signal) in results
        .map(Result::unwrap_err)
        .into_iter()
        .zip([on_main, SIGABRT])
    {
        assert_crash(&error, signal, "backtraces::dive");
        assert_names(&error, " times)");
        assert!(error.backtrace().unwrap().lines().count() < 30, "{error:?}");
    }
}

fn a_late_task_shows_where_it_was_stuck(way: Way) {
    let way = way.task_timeout(ample()).grace(BRIEF);
    let [result] = way.run([()], |_, ()| -> anyhow::Result<()> {
        thread::spawn(|| while black_box(true) {});
        hang()
    });
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_says(&error, "timed out, and was killed after a grace of 20ms");
    assert_names(&error, "support::hang");
    assert_no_children();
}

fn a_late_task_that_will_not_answer_is_still_killed(way: Way) {
    extern "C" fn never_returns(_: i32) {
        hang()
    }
    let way = way.task_timeout(ample()).grace(BRIEF);
    let results = way.run([false, true], |_, blocks| -> anyhow::Result<()> {
        if blocks {
            nix::sys::signal::SigSet::all().thread_block()?;
        } else {
            (1..32).for_each(|signal| set_handler(signal, never_returns));
        }
        hang()
    });
    for error in results.map(Result::unwrap_err) {
        assert_eq!(
            (error.kind(), error.backtrace()),
            (ErrorKind::TimedOut, None)
        );
    }
    assert_no_children();
}

/// The unwinder waits for the loader's lock, which another thread holds for ever.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn a_handler_that_hangs_keeps_the_signal(way: Way) {
    use std::sync::Barrier;
    static HELD: Barrier = Barrier::new(2);
    extern "C" fn hold(_: *mut libc::dl_phdr_info, _: usize, _: *mut libc::c_void) -> i32 {
        HELD.wait();
        hang()
    }
    let error = way.one_fails(|_, bad| {
        if bad {
            // SAFETY: the callback reads none of its arguments.
            thread::spawn(|| unsafe { libc::dl_iterate_phdr(Some(hold), ptr::null_mut()) });
            HELD.wait();
            gives_up();
        }
        Ok(())
    });
    assert_eq!(error.kind(), ErrorKind::Crashed { signal: SIGABRT });
    assert_says(&error, "killed by SIGABRT");
}

fn a_fault_that_was_survived_is_not_blamed_for_a_time_out(way: Way) {
    let way = way.task_timeout(ample()).grace(BRIEF);
    let [result] = way.run([()], |_, ()| -> anyhow::Result<()> {
        // std's handler takes it for a fault that will come again, and returns.
        nix::sys::signal::raise(nix::sys::signal::SIGSEGV)?;
        hang()
    });
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut, "{error:?}");
    assert_names(&error, "support::hang");
}

fn a_copy_that_a_task_forks_leaves_no_backtrace(way: Way) {
    let [result] = way.run([()], |_, ()| -> anyhow::Result<()> {
        // SAFETY: the copy only aborts, and the status pointer may be null.
        unsafe {
            match libc::fork() {
                0 => gives_up(),
                copy => _ = libc::waitpid(copy, ptr::null_mut(), 0),
            }
        }
        crate::support::die_of(SIGABRT)
    });
    assert_eq!(result.unwrap_err().backtrace(), None);
}

fn a_nested_crash_arrives_with_its_backtrace(way: Way) {
    let [one, group] = way.run([true, false], |_, unwraps| -> anyhow::Result<()> {
        let result = Processes::new().scope(|g| g.spawn(|_| Ok(read_null())));
        let errors = result.unwrap_err();
        match unwraps {
            true => Err(errors.first().clone().into()),
            false => Err(errors.into()),
        }
    });
    assert_names(&one.unwrap_err(), "read_null");
    let group = group.unwrap_err();
    let errors = group.downcast_ref::<multi_proc::Errors>().unwrap();
    assert_crash(errors.first(), SIGSEGV, "read_null");
    assert!(format!("{errors:?}").contains("read_null"));
}

fn a_fork_of_a_worker_reports_through_it() {
    let builder = Pool::builder().workers(1).fork_each_call();
    let builder = builder.task_timeout(ample()).grace(BRIEF);
    let pool = builder.capture_output(100).build().unwrap();
    let results = pool.map(&Context::new(), [0, 1, 2], |_, n| {
        println!("item {n}");
        match n {
            0 => Ok(0),
            1 => Ok(read_null()),
            _ => hang(),
        }
    });
    let [Ok(_), Err(fault), Err(late)] = &results[..] else {
        panic!("{results:?}")
    };
    assert_crash(fault, SIGSEGV, "read_null");
    assert_eq!(late.kind(), ErrorKind::TimedOut);
    assert_names(late, "support::hang");
    assert_eq!(
        [fault.output(), late.output()],
        [Some("item 1\n"), Some("item 2\n")]
    );
}

fn a_callers_deadline_gets_a_backtrace_too(way: Way) {
    let ctx = Context::new().with_timeout(2 * ample());
    let [result] = way
        .grace(BRIEF)
        .run_under(&ctx, [()], |_, ()| -> anyhow::Result<()> { hang() });
    assert_names(&result.unwrap_err(), "support::hang");
}

fn a_crash_in_on_start_has_one(way: Way) {
    let way = way.on_start(|| {
        read_null();
        Ok(())
    });
    let [result] = way.run([()], |_, ()| Ok(()));
    assert_names(&result.unwrap_err(), "read_null");
}

fn a_task_past_its_cpu_limit_shows_where_it_spun() {
    #[inline(never)]
    fn spins() {
        while black_box(true) {}
    }
    let backend = Processes::new().cpu_limit(Duration::from_secs(1));
    let mut results = backend.map([()], |_, ()| {
        black_box(spins as fn())();
        Ok(())
    });
    assert_crash(&results.remove(0).unwrap_err(), libc::SIGXCPU, "::spins");
}

#[inline(never)]
fn fails(how: u8) -> anyhow::Result<()> {
    if how == 2 {
        // With company, the worker reads anyhow's backtrace in another way.
        thread::spawn(|| hang());
    }
    black_box(match how {
        0 => panic!("no"),
        _ => Err(anyhow::anyhow!("no")),
    })
}

fn fail_in_each_way() {
    let is_on = std::env::var("RUST_BACKTRACE").unwrap() == "1";
    for (kind, limit) in Kind::ALL.into_iter().zip([32 * MB, usize::MAX].repeat(2)) {
        let way = Way::new(kind).memory_limit(limit);
        let results = way.run([0, 1, 2], |_, how| fails(how));
        let kinds = [ErrorKind::Panicked, ErrorKind::Failed, ErrorKind::Failed];
        for (error, kind) in results.map(Result::unwrap_err).iter().zip(kinds) {
            assert_eq!(error.kind(), kind, "{error:?}");
            if is_on {
                assert_names(error, "backtraces::fails");
                assert!(!error.backtrace().unwrap().contains("std::backtrace"));
            } else {
                assert_eq!(error.backtrace(), None);
            }
        }
    }
}

fn panics_and_errors_have_one_under_rust_backtrace() {
    for setting in ["0", "1"] {
        let mut command = program("fail_in_each_way");
        command.env("RUST_BACKTRACE", setting);
        let output = command.env_remove("RUST_LIB_BACKTRACE").output().unwrap();
        let printed = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{printed}");
        // The usual hook has printed each panic.
        assert_eq!(printed.matches("panicked at").count(), 4, "{printed}");
    }
}

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod in_c;

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        a_fault_has_its_function_first_and_none_of_the_parents,
        each_crash_has_its_own_backtrace,
        a_stack_overflow_on_any_thread_is_named_once,
        a_late_task_shows_where_it_was_stuck,
        a_late_task_that_will_not_answer_is_still_killed,
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        a_handler_that_hangs_keeps_the_signal,
        a_callers_deadline_gets_a_backtrace_too,
        a_crash_in_on_start_has_one,
        a_fault_that_was_survived_is_not_blamed_for_a_time_out,
        a_copy_that_a_task_forks_leaves_no_backtrace,
        a_nested_crash_arrives_with_its_backtrace,
    ];
    all.extend(crash_site::cases());
    all.extend(handlers::cases());
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    all.extend(signal_stacks::cases());
    all.extend(cases![
        a_fork_of_a_worker_reports_through_it,
        a_task_past_its_cpu_limit_shows_where_it_spun,
        panics_and_errors_have_one_under_rust_backtrace,
    ]);
    #[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
    {
        use in_c::*;
        all.extend(each_way![
            each_kind_of_bug_is_named,
            an_endless_loop_is_named
        ]);
        all.extend(cases![
            a_library_that_has_changed_gives_offsets_and_no_wrong_names
        ]);
    }
    all
}

pub fn add_programs(suite: Suite) -> Suite {
    suite
        .program("fail_in_each_way", fail_in_each_way)
        .program("main_returns_the_error", crash_site::main_returns_the_error)
}
