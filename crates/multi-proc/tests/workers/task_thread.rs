//! A forked task has a thread of its own, and so thread-locals of its own.

use crate::support::{MB, assert_says, set_limit};
use crate::way::{Way, each_way};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Suite, cases, program, scaled};
use multi_thread::Threads;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::hint::black_box;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process;
use std::time::{Duration, Instant};

thread_local! {
    static NUMBER: Cell<u32> = const { Cell::new(0) };
}

fn draw(_: &Context, (): ()) -> anyhow::Result<[u64; 3]> {
    Ok([
        rand::random(),
        fastrand::u64(..),
        RandomState::new().hash_one(0),
    ])
}

#[track_caller]
fn assert_all_differ(draws: &[[u64; 3]]) {
    let numbers = BTreeSet::from_iter(draws.as_flattened());
    assert_eq!(numbers.len(), 3 * draws.len(), "{draws:?}");
}

fn each_task_draws_its_own_random_numbers(way: Way) {
    let before = draw(&Context::new(), ()).unwrap();
    let mut draws = Vec::from(way.run([(); 4], draw).map(Result::unwrap));
    draws.extend([before, draw(&Context::new(), ()).unwrap()]);
    assert_all_differ(&draws);
}

fn so_does_each_fork_of_a_worker_that_has_drawn() {
    let builder = Pool::builder().workers(1).fork_each_call();
    let pool = builder
        .on_start(|| draw(&Context::new(), ()).map(drop))
        .build()
        .unwrap();
    let draws = pool.map(&Context::new(), [(); 4], draw);
    assert_all_differ(&Vec::from_iter(draws.into_iter().map(Result::unwrap)));
}

fn log(path: &Path, line: &str) {
    thread_local!(static LOG: RefCell<Option<BufWriter<File>>> = const { RefCell::new(None) });
    let open = || BufWriter::new(File::options().append(true).open(path).unwrap());
    LOG.with_borrow_mut(|log| writeln!(log.get_or_insert_with(open), "{line}"))
        .unwrap();
}

fn log_everywhere() {
    let [path] = multi_testkit::program_args().try_into().unwrap();
    let path = PathBuf::from(path);
    log(&path, "parent");
    for kind in crate::way::Kind::ALL {
        let items = ["returns", "exits", "on threads"].map(|it| (path.clone(), it.to_owned()));
        drop(Way::new(kind).run(items, |_, (path, line)| {
            match &*line {
                "on threads" => {
                    _ = Threads::new().map([()], |_, ()| {
                        log(&path, &line);
                        Ok(())
                    })
                }
                _ => log(&path, &line),
            }
            // Only glibc drops a thread's thread-locals at its `exit`.
            if line == "exits" && cfg!(target_env = "gnu") {
                process::exit(3);
            }
            Ok(())
        }));
    }
}

fn each_line_in_a_thread_local_buffer_is_written_once() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(
        program("log_everywhere")
            .arg(file.path())
            .status()
            .unwrap()
            .success()
    );
    let text = fs::read_to_string(&file).unwrap();
    let counts = ["returns", "exits", "on threads"].map(|line| text.matches(line).count());
    assert_eq!(counts, [4; 3], "{text}");
    // musl does not drop those of the main thread.
    assert_eq!(
        text.matches("parent").count(),
        usize::from(!cfg!(target_env = "musl"))
    );
}

fn on_start_runs_on_the_tasks_thread(way: Way) {
    NUMBER.set(1);
    let way = way.on_start(|| {
        NUMBER.set(NUMBER.get() + 10);
        Ok(())
    });
    let [number] = way.run([()], |_, ()| Ok(NUMBER.get()));
    assert_eq!(number.unwrap(), 10);
}

fn a_state_stays_on_its_thread_under_fork_each_call() {
    let make = |()| Ok(std::rc::Rc::new(std::thread::current().id()));
    let pool = Pool::builder()
        .workers(1)
        .fork_each_call()
        .build_with((), make)
        .unwrap();
    let is_same = pool.call(&Context::new(), (), |_, id, ()| {
        Ok(**id == std::thread::current().id())
    });
    assert!(is_same.unwrap());
}

fn print_under_a_held_lock() {
    let print = |_: &Context, n: u32| {
        println!("task {n}");
        eprintln!("task {n}");
        // The thread that has been given up must not stop this.
        Ok(Processes::new().map([n], |_, n| Ok(n)).remove(0)?)
    };
    let run = || {
        let mut values = Processes::new()
            .scope(|g| g.spawn(|ctx| print(ctx, 1)))
            .unwrap();
        values.extend(
            Processes::new()
                .map([2, 3], print)
                .into_iter()
                .map(Result::unwrap),
        );
        assert_eq!(values, [1, 2, 3]);
    };
    let mut out = BufWriter::new(io::stdout().lock());
    writeln!(out, "parent").unwrap();
    run();
    drop(out);
    let held = io::stderr().lock();
    run();
    // The OS cannot be asked about the thread then.
    set_limit(libc::RLIMIT_NOFILE as _, 3);
    assert_eq!(
        Processes::new()
            .scope(|g| g.spawn(|ctx| print(ctx, 4)))
            .unwrap(),
        [4]
    );
    drop(held);
}

fn tasks_print_while_the_forking_thread_holds_the_lock_of_stdout_or_stderr() {
    let output = program("print_under_a_held_lock").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let (out, err) = (
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr),
    );
    let counts = [
        out.matches("parent"),
        out.matches("task"),
        err.matches("task"),
    ]
    .map(Iterator::count);
    assert_eq!(counts, [1, 7, 7], "{output:?}");
}

/// Each fork has the lowest priority, among processes that never sleep.
fn a_busy_machine_is_not_taken_for_a_held_lock() {
    NUMBER.set(1);
    let (load, end) = (
        Processes::new().grace(Duration::ZERO).group(),
        Instant::now() + scaled(Duration::from_secs(10)),
    );
    for _ in 0..2 * std::thread::available_parallelism().unwrap().get().min(8) {
        load.spawn(move |_| {
            while Instant::now() < end {}
            Ok(())
        });
    }
    // SAFETY: the call takes no pointer.
    unsafe { libc::nice(5) };
    let numbers = Processes::new().scope(|g| (0..40).for_each(|_| g.spawn(|_| Ok(NUMBER.get()))));
    assert_eq!(numbers.unwrap(), [0; 40]);
}

#[inline(never)]
fn use_stack(bytes: usize) -> u8 {
    let frame = black_box([1_u8; 1024]);
    match bytes.checked_sub(frame.len()) {
        Some(rest) => use_stack(rest) | black_box(&frame)[rest % 64],
        None => 1,
    }
}

fn its_stack_is_as_large_as_the_limit_says_and_is_not_counted_as_its_memory() {
    let run = |backend: Processes, bytes| {
        backend
            .map([bytes], |_, bytes| Ok(use_stack(bytes)))
            .remove(0)
    };
    set_limit(libc::RLIMIT_STACK as _, 32 * MB as u64);
    run(Processes::new(), 8 * MB).unwrap();
    let small = Processes::new().memory_limit(4 * MB);
    let nested = small
        .map([()], |_, ()| Ok(run(Processes::new(), 0)?))
        .remove(0);
    nested.unwrap();
    set_limit(libc::RLIMIT_STACK as _, MB as u64);
    let error = run(Processes::new().capture_output(1000), 8 * MB).unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::Crashed { .. }), "{error}");
    assert_says(&error, "SIGABRT");
    assert!(
        error.output().unwrap().contains("has overflowed its stack"),
        "{error:?}"
    );
}

/// glibc would give the task's thread the stack of one that the fork has left behind.
#[cfg(target_os = "linux")]
fn a_task_may_borrow_from_the_stack_of_another_thread() {
    set_limit(libc::RLIMIT_STACK as _, 2 * MB as u64);
    let owner = std::thread::Builder::new().stack_size(2 * MB).spawn(|| {
        let numbers = black_box([7_u8; 256 << 10]);
        let check =
            |_: &Context, ()| Ok(use_stack(MB / 2) == 1 && numbers.iter().all(|&it| it == 7));
        // SAFETY: the other threads only wait for this one, once they have started it.
        let backend = unsafe { Processes::new().assume_fork_safe() };
        let fork = || {
            std::thread::sleep(crate::support::BRIEF);
            backend.map([()], check).remove(0)
        };
        std::thread::scope(|scope| scope.spawn(fork).join().unwrap())
    });
    assert!(owner.unwrap().join().unwrap().unwrap());
}

#[cfg(target_os = "linux")]
fn a_large_stack_fits_a_limit_on_addresses_and_a_refused_one_is_an_error() {
    let used_pages = || -> u64 {
        let statm = fs::read_to_string("/proc/self/statm").unwrap();
        statm.split(' ').next().unwrap().parse().unwrap()
    };
    // The library's thread takes its addresses as it starts.
    Processes::new().scope(|g| g.spawn(|_| Ok(()))).unwrap();
    let pages = used_pages();
    set_limit(libc::RLIMIT_STACK as _, 900 * MB as u64);
    set_limit(libc::RLIMIT_AS as _, pages * 4096 + 500 * MB as u64);
    Processes::new().scope(|g| g.spawn(|_| Ok(()))).unwrap();
    let pages = used_pages();
    set_limit(libc::RLIMIT_AS as _, pages * 4096 + 4 * MB as u64);
    let error = Processes::new()
        .map([()], |_, ()| Ok(()))
        .remove(0)
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotStarted);
    assert_says(&error, "the task's thread");
}

pub fn add_programs(suite: Suite) -> Suite {
    suite
        .program("log_everywhere", log_everywhere)
        .program("print_under_a_held_lock", print_under_a_held_lock)
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        each_task_draws_its_own_random_numbers,
        on_start_runs_on_the_tasks_thread
    ];
    all.extend(cases![
        so_does_each_fork_of_a_worker_that_has_drawn,
        each_line_in_a_thread_local_buffer_is_written_once,
        a_state_stays_on_its_thread_under_fork_each_call,
        tasks_print_while_the_forking_thread_holds_the_lock_of_stdout_or_stderr,
        a_busy_machine_is_not_taken_for_a_held_lock,
        its_stack_is_as_large_as_the_limit_says_and_is_not_counted_as_its_memory,
        #[cfg(target_os = "linux")]
        a_task_may_borrow_from_the_stack_of_another_thread,
        #[cfg(target_os = "linux")]
        a_large_stack_fits_a_limit_on_addresses_and_a_refused_one_is_an_error,
    ]);
    all
}
