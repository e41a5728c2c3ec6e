//! Workers of a program that never calls `init`, which start before `main`.

use multi_proc::prelude::*;
use multi_proc::{ErrorKind, isolate};
use std::hint::black_box;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::{env, fs, io};

static RUNS: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];
/// In a process that has it, a constructor builds a pool.
const BUILD_AT_LOAD: &str = "MULTI_TEST_BUILD_AT_LOAD";

/// A constructor, such as the crates `ctor` and `inventory` make.
macro_rules! constructor {
    ($section:literal, $body:expr) => {
        const _: () = {
            extern "C" fn run() {
                $body;
            }
            #[used]
            #[cfg_attr(
                target_os = "macos",
                unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs")
            )]
            #[cfg_attr(not(target_os = "macos"), unsafe(link_section = $section))]
            static ENTRY: extern "C" fn() = run;
        };
    };
}

// lld puts those with this number after the library's, and the others before it.
constructor!(".init_array", RUNS[0].fetch_add(1, Relaxed));
constructor!(".init_array.70000", RUNS[1].fetch_add(1, Relaxed));
constructor!(".init_array", build_at_load());
constructor!(".init_array.70000", build_at_load());

fn build_at_load() {
    if env::var_os(BUILD_AT_LOAD).is_some() {
        eprintln!("{}", Pool::new(1).unwrap_err());
    }
}

#[test]
fn every_constructor_runs_once_in_a_worker() {
    let runs = isolate((), |_, ()| Ok(RUNS.each_ref().map(|it| it.load(Relaxed))));
    assert_eq!(runs.unwrap(), [1, 1]);
}

#[test]
fn a_constructor_in_a_worker_starts_no_workers() {
    let pool = Pool::builder().env(BUILD_AT_LOAD, "1").capture_output(4096);
    let pool = pool.on_start(|| anyhow::bail!("to see the output"));
    let error = pool.isolate((), |_, ()| Ok(())).unwrap_err();
    let output = error.output().unwrap();
    assert_eq!(output.matches("in a constructor").count(), 2, "{output}");
}

/// It gives up at a depth that the library should not reach.
fn build_as_its_parent_did() -> anyhow::Result<()> {
    const DEPTH: &str = "MULTI_TEST_DEPTH";
    let depth = env::var(DEPTH).unwrap_or_default();
    anyhow::ensure!(depth.len() < 20, "too deep");
    let pool = Pool::builder().workers(1).env(DEPTH, depth + ".");
    pool.on_start(build_as_its_parent_did).build()?;
    Ok(())
}

#[test]
fn workers_that_build_pools_as_they_start_come_to_an_end() {
    let error = build_as_its_parent_did().unwrap_err().to_string();
    assert!(error.contains("without end"), "{error}");
}

#[test]
fn a_state_may_have_a_pool_and_tasks_may_nest_deeply() {
    fn descend(_: &Context, depth: u32) -> anyhow::Result<u32> {
        Ok(if depth == 12 {
            depth
        } else {
            isolate(depth + 1, descend)?
        })
    }
    let outer = Pool::builder().workers(1);
    let outer = outer.build_with((), |()| Ok(Pool::new(1)?)).unwrap();
    let depth = outer.call(&Context::new(), (), |ctx, inner, ()| {
        Ok(inner.call(ctx, 0, descend)?)
    });
    assert_eq!(depth.unwrap(), 12);
}

#[test]
fn a_worker_outlives_a_broken_pipe() {
    let kind = isolate((), |_, ()| {
        let (_, mut writer) = io::pipe()?;
        Ok(writer.write(b"x").unwrap_err().kind().to_string())
    });
    assert_eq!(kind.unwrap(), io::ErrorKind::BrokenPipe.to_string());
}

#[test]
#[cfg(not(target_env = "musl"))]
fn a_worker_has_the_programs_arguments() {
    let arguments = isolate((), |_, ()| Ok(Vec::from_iter(env::args())));
    assert_eq!(arguments.unwrap(), Vec::from_iter(env::args()));
}

fn recurse(depth: u64) -> u64 {
    match black_box(depth) {
        u64::MAX => 0,
        _ => black_box(recurse(depth + 1)) + 1,
    }
}

#[test]
fn a_stack_overflow_is_named() {
    for pool in [Pool::builder(), Pool::builder().fork_each_call()] {
        let error = (pool.capture_output(4096))
            .isolate(0, |_, depth| Ok(recurse(depth)))
            .unwrap_err();
        let signal = libc::SIGABRT;
        assert_eq!(error.kind(), ErrorKind::Crashed { signal });
        assert!(error.output().unwrap().contains("has overflowed its stack"));
        assert!(error.backtrace().unwrap().contains("recurse"));
    }
}

#[test]
fn init_in_a_task_or_on_another_thread_changes_nothing() {
    std::thread::spawn(multi_proc::init).join().unwrap();
    let nested = isolate((), |_, ()| {
        multi_proc::init();
        Ok(isolate(20, |_, n: u32| Ok(n + 1))?)
    });
    assert_eq!(nested.unwrap(), 21);
}

#[test]
fn a_file_in_a_worker_is_never_taken_for_a_closed_stream() {
    let number = isolate((), |_, ()| {
        // SAFETY: this process only starts one more, and writes nothing.
        unsafe { libc::close(1) };
        let open = |_: &Context, ()| Ok(fs::File::open("/")?.as_raw_fd());
        Ok(isolate((), open)?)
    });
    assert!(number.unwrap() > 2);
}

#[test]
fn a_program_that_a_worker_starts_runs_its_main() {
    let list = isolate(env::current_exe().unwrap(), |_, program| {
        let output = Command::new::<std::path::PathBuf>(program)
            .arg("--list")
            .output()?;
        Ok(String::from_utf8(output.stdout)?)
    });
    assert!(list.unwrap().contains("a_stack_overflow_is_named: test"));
}
