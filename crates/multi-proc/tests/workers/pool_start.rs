//! How workers start, and what happens when they cannot.

use crate::support::{assert_no_children, assert_says};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, isolate};
use multi_testkit::{Case, Suite, cases, program};
use std::io::Write;
use std::process::{self, Command};
use std::time::Instant;
use std::{env, fs};

/// Names a file. A process that starts with it set adds a byte to that, and exits.
const FAIL_TO_START: &str = "MULTI_TEST_FAIL_TO_START";

pub fn before_init() {
    if let Some(path) = env::var_os(FAIL_TO_START) {
        let mut log = fs::OpenOptions::new().append(true).open(path).unwrap();
        log.write_all(b".").unwrap();
        process::exit(9);
    }
}

fn bad_options_are_refused_by_name() {
    for (builder, words) in [
        (Pool::builder().workers(0), "workers(0)"),
        (Pool::builder().workers(usize::MAX), "too many"),
        (Pool::builder().recycle_after(0), "recycle_after(0)"),
    ] {
        let error = builder.build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotStarted);
        assert_says(&error, words);
    }
}

fn a_worker_that_cannot_start_is_not_restarted_for_ever() {
    let pool = Pool::builder().workers(1).recycle_after(1).build().unwrap();
    let (ctx, log) = (Context::new(), tempfile::NamedTempFile::new().unwrap());
    // SAFETY: there is no other thread.
    unsafe { env::set_var(FAIL_TO_START, log.path()) };
    assert_says(&Pool::new(2).unwrap_err(), "exited with code 9");

    let began = Instant::now();
    let mut results = pool.map(&ctx, 0..1000, |_, n: u32| Ok(n)).into_iter();
    assert_eq!(results.next().unwrap().unwrap(), 0);
    for error in results.map(Result::unwrap_err) {
        assert_eq!(error.kind(), ErrorKind::NotStarted);
        assert_says(&error, "exited with code 9");
    }
    // The other pool's two, and this one's three tries, which it repeats after a second.
    let rounds = 1 + began.elapsed().as_secs();
    assert!(fs::metadata(log).unwrap().len() <= 2 + 3 * rounds);
    assert_no_children();

    // SAFETY: the library's threads do not read the environment while they have nothing to do.
    unsafe { env::remove_var(FAIL_TO_START) };
    assert_eq!(pool.call(&ctx, 7, |_, n: u32| Ok(n)).unwrap(), 7);
}

fn a_program_that_a_worker_starts_is_no_worker() {
    let output = isolate((), |_, ()| Ok(program("greet").output()?.stdout));
    assert_eq!(output.unwrap(), b"hello");
}

fn a_worker_has_its_parents_arguments_and_environment() {
    let look = |_: &Context, ()| {
        let arguments: Vec<_> = env::args().skip(1).collect();
        Ok((
            arguments,
            // Where no limit can carry the mark of its descendants, this does.
            std::collections::BTreeMap::from_iter(
                env::vars_os().filter(|it| it.0 != "MULTI_ANCESTORS"),
            ),
        ))
    };
    assert!(isolate((), look).unwrap() == look(&Context::new(), ()).unwrap());
}

/// The environment that a worker was started with stays in `/proc`.
#[cfg(target_os = "linux")]
fn a_mark_from_another_build_is_refused() {
    let environment = isolate((), |_, ()| Ok(fs::read("/proc/self/environ")?)).unwrap();
    let environment = String::from_utf8_lossy(&environment);
    let mut variables = environment.split('\0');
    let mark = variables.find_map(|it| it.strip_prefix("MULTI_POOL_WORKER="));
    // To it, even the same bytes in another file are another build.
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::copy(env::current_exe().unwrap(), dir.path().join("copy")).unwrap();
    let mut command = Command::new(dir.path().join("copy"));
    command.args(program("greet").get_args());
    let output = command
        .env("MULTI_POOL_WORKER", mark.unwrap())
        .output()
        .unwrap();
    assert_eq!((output.status.code(), &*output.stdout), (Some(1), &b""[..]));
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.contains("not the build that started it"), "{said}");
}

fn delete_itself_and_isolate() {
    fs::remove_file(env::current_exe().unwrap()).unwrap();
    match isolate((), |_, ()| Ok(())) {
        Ok(()) => print!("ran"),
        Err(error) => print!("{error}"),
    }
}

fn a_deleted_executable_still_runs_or_is_a_clear_error() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let copy = dir.path().join("copy");
    fs::copy(env::current_exe().unwrap(), &copy).unwrap();
    let mut command = Command::new(copy);
    let output = command.args(program("delete_itself").get_args()).output();
    let said = String::from_utf8(output.unwrap().stdout).unwrap();
    let expected = if cfg!(target_os = "linux") {
        "ran"
    } else {
        "executable"
    };
    assert!(said.contains(expected), "{said}");
}

/// With musl the C library is part of the executable.
#[cfg(not(target_env = "musl"))]
fn a_function_in_a_shared_library_is_refused() {
    type Task = fn(&Context, ()) -> anyhow::Result<()>;
    // SAFETY: the name ends in a NUL, the symbol is a function, and it is never called.
    let task = unsafe {
        let address = libc::dlsym(libc::RTLD_NEXT, c"getppid".as_ptr());
        std::mem::transmute::<*mut libc::c_void, Option<Task>>(address).unwrap()
    };
    let error = isolate((), task).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotStarted);
    assert_says(&error, "shared library");
}

pub fn add_programs(suite: Suite) -> Suite {
    suite
        .program("greet", || print!("hello"))
        .program("delete_itself", delete_itself_and_isolate)
}

pub fn cases() -> Vec<Case> {
    cases![
        bad_options_are_refused_by_name,
        a_worker_that_cannot_start_is_not_restarted_for_ever,
        a_program_that_a_worker_starts_is_no_worker,
        a_worker_has_its_parents_arguments_and_environment,
        #[cfg(target_os = "linux")]
        a_mark_from_another_build_is_refused,
        a_deleted_executable_still_runs_or_is_a_clear_error,
        #[cfg(not(target_env = "musl"))]
        a_function_in_a_shared_library_is_refused,
    ]
}
