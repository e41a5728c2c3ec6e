//! What runs, and what ends, when a worker or its host leaves.

use crate::family::Hiding;
use crate::host::{Host, arguments, stdout_of, wait_for_go, worker_pid};
use crate::support::{announce, assert_no_children, has_ended, wait_for_pid};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, isolate};
use multi_testkit::{Counter, Suite, cases, eventually, program};
use std::cell::{OnceCell, RefCell};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{env, thread};

/// Has the program register an exit handler before `init`.
const EARLY_HANDLER: &str = "MULTI_TEST_EARLY_HANDLER";

fn at_exit(handler: extern "C" fn()) {
    // SAFETY: the handlers here only print.
    assert_eq!(unsafe { libc::atexit(handler) }, 0);
}

fn print_from_c(text: &std::ffi::CStr) {
    // SAFETY: the format takes one string, which ends in a NUL.
    unsafe { libc::printf(c"%s".as_ptr(), text.as_ptr()) };
}

pub fn before_init() {
    extern "C" fn early() {
        print_from_c(c"early;");
    }
    if env::var_os(EARLY_HANDLER).is_some() {
        at_exit(early);
    }
}

fn leave_an_exit_handler_in_a_worker() {
    extern "C" fn late() {
        print_from_c(c"late;");
    }
    let register = |_: &Context, ()| {
        at_exit(late);
        Ok(())
    };
    let pool = Pool::new(1).unwrap();
    pool.call(&Context::new(), (), register).unwrap();
}

fn a_worker_runs_its_own_exit_handlers_but_none_from_before_init() {
    let mut host = program("leave_an_exit_handler_in_a_worker");
    assert_eq!(stdout_of(host.env(EARLY_HANDLER, "1")), "late;early;");
}

fn log(_: &Context, path: PathBuf) -> anyhow::Result<()> {
    thread_local!(static LOG: RefCell<Option<BufWriter<File>>> = const { RefCell::new(None) });
    let open = || File::options().append(true).open(path).unwrap();
    LOG.with_borrow_mut(|log| write!(log.get_or_insert_with(|| BufWriter::new(open())), "."))?;
    Ok(())
}

fn a_worker_that_leaves_in_good_order_drops_its_thread_locals() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = || file.path().to_owned();
    // Two workers leave to be recycled, one with its pool, and one after `isolate`.
    let pool = Pool::builder().workers(1).recycle_after(2).build().unwrap();
    for _ in 0..5 {
        pool.call(&Context::new(), path(), log).unwrap();
    }
    drop(pool);
    assert_eq!(fs::read_to_string(path()).unwrap(), ".....");
    isolate(path(), log).unwrap();
    assert_eq!(fs::read_to_string(path()).unwrap(), "......");
}

fn exit_without_dropping_a_pool() {
    let ((dir, _), ctx) = (arguments(), Context::new());
    let pool = Pool::builder()
        .workers(1)
        .kill_descendants()
        .build()
        .unwrap();
    File::create(dir.join("log")).unwrap();
    pool.call(&ctx, dir.join("log"), log).unwrap();
    pool.call(&ctx, dir.clone(), |_, dir| Ok(Hiding::Setsid.start(&dir)))
        .unwrap();
    wait_for_go(&dir);
    std::process::exit(0);
}

fn so_does_an_idle_one_whose_program_has_ended() {
    let host = Host::start("exit_without_dropping_a_pool", ());
    let child = host.meet("Setsid");
    host.go();
    let is_written = || fs::read(host.dir().join("log")).unwrap() == b".";
    eventually("it leaves", || is_written() && has_ended(child));
}

fn exit_with_a_thread_local_that_needs_its_child() {
    struct Filter(Child);
    impl Drop for Filter {
        fn drop(&mut self) {
            let _ = self.0.stdin.take().unwrap().write_all(b".");
            self.0.wait().unwrap();
        }
    }
    fn start(_: &Context, path: PathBuf) -> anyhow::Result<()> {
        thread_local!(static FILTER: RefCell<Option<Filter>> = const { RefCell::new(None) });
        let mut cat = Command::new("cat");
        let child = cat
            .stdin(Stdio::piped())
            .stdout(File::create(path)?)
            .spawn()?;
        FILTER.set(Some(Filter(child)));
        Ok(())
    }
    let (dir, _) = arguments();
    let pool = Pool::builder()
        .workers(1)
        .kill_descendants()
        .build()
        .unwrap();
    pool.call(&Context::new(), dir.join("log"), start).unwrap();
    std::process::exit(0);
}

fn its_descendants_are_killed_only_after_that() {
    let host = Host::start("exit_with_a_thread_local_that_needs_its_child", ());
    let is_written = || fs::read(host.dir().join("log")).is_ok_and(|it| it == b".");
    eventually("the child writes", is_written);
}

fn an_exit_handler_that_hangs_does_not_hang_the_pools_drop() {
    extern "C" fn never() {
        crate::support::hang()
    }
    let pool = Pool::builder().workers(1).grace(crate::support::BRIEF);
    let register = || {
        at_exit(never);
        Ok(())
    };
    drop(pool.on_start(register).build().unwrap());
    assert_no_children();
}

fn a_forked_task_that_returns_or_calls_underscore_exit_leaves_its_parents_thread_locals() {
    struct Counted(Counter);
    impl Drop for Counted {
        fn drop(&mut self) {
            self.0.increment();
        }
    }
    thread_local!(static LOCAL: OnceCell<Counted> = const { OnceCell::new() });
    let drops = LOCAL.with(|it| it.get_or_init(|| Counted(Counter::new())).0.clone());
    let results = Processes::new().map([true, false], |_, leave| {
        if leave {
            // SAFETY: the call takes no pointer.
            unsafe { libc::_exit(3) };
        }
        Ok(())
    });
    let kinds = results
        .into_iter()
        .map(|it| it.map_err(|error| error.kind()));
    assert!(kinds.eq([Err(ErrorKind::Exited { code: 3 }), Ok(())]));
    assert_eq!(drops.get(), 0);
}

fn exec_beside_a_pool() {
    let ((dir, _), pool) = (arguments(), Pool::new(2).unwrap());
    thread::scope(|scope| {
        scope.spawn(|| pool.call(&Context::new(), dir.clone(), never_return));
        wait_for_pid(&dir.join("task"));
        fs::write(dir.join("draft"), worker_pid(&pool).to_string()).unwrap();
        fs::rename(dir.join("draft"), dir.join("idle")).unwrap();
        wait_for_go(&dir);
        panic!("{}", Command::new("sleep").arg("60").exec());
    });
}

fn never_return(_: &Context, dir: PathBuf) -> anyhow::Result<()> {
    announce(&dir.join("task"));
    crate::support::hang()
}

fn busy_and_idle_pool_workers_end_when_the_host_calls_exec() {
    let host = Host::start("exec_beside_a_pool", ());
    let workers = ["task", "idle"].map(|name| host.meet(name));
    assert!(!workers.into_iter().any(has_ended));
    host.go();
    eventually("the workers end", || workers.into_iter().all(has_ended));
    assert!(!has_ended(host.pid()));
}

fn exec_beside_forks() {
    let ((dir, _), backend) = (arguments(), Processes::new());
    let groups = [backend.group(), backend.group()];
    // Each group has a task that is younger than the other group.
    for (at, name) in [(0, "a"), (1, "b"), (0, "c")] {
        let dir = dir.join(name);
        groups[at].spawn(move |ctx| {
            Hiding::Setsid.start(&dir);
            never_return(ctx, dir)
        });
    }
    wait_for_go(&dir);
    panic!("{}", Command::new("sleep").arg("60").exec());
}

fn forked_tasks_and_their_children_end_when_the_host_calls_exec() {
    let host = Host::start("exec_beside_forks", ());
    let pids = ["a/task", "b/task", "c/task", "c/Setsid"].map(|name| host.meet(name));
    assert!(!pids.into_iter().any(has_ended));
    host.go();
    eventually("they end", || pids.into_iter().all(has_ended));
    assert!(!has_ended(host.pid()));
}

pub fn add(suite: Suite) -> Suite {
    let cases = cases![
        a_worker_runs_its_own_exit_handlers_but_none_from_before_init,
        a_worker_that_leaves_in_good_order_drops_its_thread_locals,
        so_does_an_idle_one_whose_program_has_ended,
        its_descendants_are_killed_only_after_that,
        an_exit_handler_that_hangs_does_not_hang_the_pools_drop,
        a_forked_task_that_returns_or_calls_underscore_exit_leaves_its_parents_thread_locals,
        busy_and_idle_pool_workers_end_when_the_host_calls_exec,
        forked_tasks_and_their_children_end_when_the_host_calls_exec,
    ];
    suite
        .module("exits", cases)
        .program(
            "leave_an_exit_handler_in_a_worker",
            leave_an_exit_handler_in_a_worker,
        )
        .program("exit_without_dropping_a_pool", exit_without_dropping_a_pool)
        .program(
            "exit_with_a_thread_local_that_needs_its_child",
            exit_with_a_thread_local_that_needs_its_child,
        )
        .program("exec_beside_forks", exec_beside_forks)
        .program("exec_beside_a_pool", exec_beside_a_pool)
}
