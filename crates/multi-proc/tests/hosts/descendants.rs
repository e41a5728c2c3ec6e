//! What a task has started ends when the task is killed or crashes, and nothing else does.

use crate::family::{self, HAS_LIMITS, Hiding, start_all, survivors};
use crate::host::{Host, directory_and_way, open_directory, state};
use crate::support::{announce, assert_says, hang, has_ended, signal, wait_for_pid};
use crate::way::{Kind, Way, each_way};
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TaskError};
use multi_testkit::{Case, Suite, cases, eventually};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::process;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum End {
    Return,
    Fail,
    Abort,
    Exit,
    Hang,
}

/// Those that may outlive a worker which has died by itself, or one that has been killed.
fn escaped(was_killed: bool) -> &'static [Hiding] {
    match (HAS_LIMITS, was_killed) {
        (true, _) => &[],
        (false, true) => &[Hiding::Daemon],
        (false, false) => &[Hiding::NoEnvironment, Hiding::Daemon],
    }
}

fn start_and_end(_: &Context, (dir, end): (PathBuf, End)) -> anyhow::Result<()> {
    start_all(&dir);
    announce(&dir.join("task"));
    match end {
        End::Return => Ok(()),
        End::Fail => anyhow::bail!("it has failed"),
        End::Abort => process::abort(),
        End::Exit => process::exit(3),
        End::Hang => hang(),
    }
}

/// A context that a process cancels once the task in `dir` has started everything.
fn run_until_ready<R>(dir: &Path, run: impl FnOnce(&Context) -> R) -> R {
    let (ctx, watcher, path) = (Context::new(), Processes::new().group(), dir.join("task"));
    watcher.spawn(move |_| Ok(wait_for_pid(&path)));
    let target = ctx.clone();
    let _guard = watcher.done().on_cancel(move || target.cancel());
    run(&ctx)
}

fn they_are_gone_when_a_crash_is_reported(way: Way) {
    for end in [End::Abort, End::Exit] {
        let dir = open_directory();
        let [result] = way.run([(dir.path().to_owned(), end)], start_and_end);
        assert_eq!(survivors(dir.path()), escaped(false), "{result:?}");
    }
}

fn they_are_gone_when_a_kill_is_reported(way: Way) {
    let (dir, way) = (open_directory(), way.grace(Duration::ZERO));
    let item = (dir.path().to_owned(), End::Hang);
    let [result] = run_until_ready(dir.path(), |ctx| way.run_under(ctx, [item], start_and_end));
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(survivors(dir.path()), escaped(true));
}

/// The worker ends by the signal that asks for its backtrace.
fn they_are_gone_when_a_time_out_is_reported(way: Way) {
    let time = multi_testkit::scaled(Duration::from_secs(2));
    let (dir, way) = (
        open_directory(),
        way.task_timeout(time).grace(Duration::ZERO),
    );
    let [result] = way.run([(dir.path().to_owned(), End::Hang)], start_and_end);
    assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(survivors(dir.path()), escaped(true));
}

fn those_of_a_task_that_returns_stay(way: Way) {
    let dirs = [End::Return, End::Fail].map(|end| (open_directory(), end));
    drop(
        way.run(
            dirs.each_ref()
                .map(|(dir, end)| (dir.path().to_owned(), *end)),
            start_and_end,
        ),
    );
    dirs.iter()
        .for_each(|(dir, _)| assert_eq!(survivors(dir.path()), Hiding::ALL));
}

fn kill_descendants_ends_those_too(way: Way) {
    let dir = open_directory();
    let [result] = way
        .kill_descendants()
        .run([(dir.path().to_owned(), End::Return)], start_and_end);
    result.unwrap();
    assert_eq!(survivors(dir.path()), escaped(true));
}

fn no_process_leaves_the_programs_group(way: Way) {
    let group = |_: &Context, ()| Ok(nix::unistd::getpgrp().as_raw());
    let [worker] = way.kill_descendants().run([()], group);
    assert_eq!(worker.unwrap(), nix::unistd::getpgrp().as_raw());
}

fn host_a_task() {
    let (dir, way) = directory_and_way();
    drop(way.run([(dir, End::Hang)], start_and_end));
}

fn they_end_with_a_program_that_is_killed(way: Way) {
    for is_stopped in [false, true].into_iter().filter(|&it| HAS_LIMITS || !it) {
        let host = Host::start("host_a_task", way.kind);
        let worker = host.meet("task");
        if is_stopped {
            signal(worker, libc::SIGSTOP);
            eventually("the worker has stopped", || state(worker) == Some('T'));
        }
        signal(host.pid(), libc::SIGKILL);
        eventually("all end", || {
            has_ended(worker) && survivors(host.dir()) == escaped(true)
        });
    }
}

#[cfg(all(target_os = "linux", not(multi_portable)))]
fn host_a_task_that_calls_exec() {
    use std::os::unix::process::CommandExt;
    let (dir, way) = directory_and_way();
    // SAFETY: the default action runs no code. The tests may have been started under `nohup`.
    unsafe { libc::signal(libc::SIGHUP, libc::SIG_DFL) };
    drop(way.run([dir], |_, dir| -> anyhow::Result<()> {
        Err(multi_testkit::program("descendant")
            .arg(dir.join("task"))
            .exec()
            .into())
    }));
}

#[cfg(all(target_os = "linux", not(multi_portable)))]
fn so_does_a_task_that_has_become_another_program(way: Way) {
    let host = Host::start("host_a_task_that_calls_exec", way.kind);
    let task = host.meet("task");
    signal(host.pid(), libc::SIGKILL);
    eventually("it ends", || has_ended(task));
}

fn leave_some_and_wait() {
    let (dir, way) = directory_and_way();
    // A worker with much memory is slow to die, and has its children meanwhile.
    let way = way.on_start(|| {
        std::hint::black_box(vec![1_u8; 100 << 20].leak());
        Ok(())
    });
    let items = [("earlier", End::Return), ("", End::Hang)];
    drop(way.one_at_a_time().run(
        items.map(|(name, end)| (dir.join(name), end)),
        start_and_end,
    ));
}

fn a_killed_program_spares_what_an_earlier_task_has_left(way: Way) {
    let host = Host::start("leave_some_and_wait", way.kind);
    host.meet("task");
    let plain = host.meet("Not");
    signal(host.pid(), libc::SIGKILL);
    eventually("the running task's child ends", || has_ended(plain));
    // The sweep looks a few times more.
    std::thread::sleep(Duration::from_millis(200));
    assert_eq!(survivors(&host.dir().join("earlier")), Hiding::ALL);
}

fn a_sweep_spares_what_an_earlier_task_of_the_worker_has_left(way: Way) {
    let way = way.one_at_a_time().grace(Duration::ZERO);
    for end in [End::Abort, End::Hang] {
        let (earlier, later) = (open_directory(), open_directory());
        let items =
            [(&earlier, End::Return), (&later, end)].map(|(dir, end)| (dir.path().to_owned(), end));
        let [first, second] = match end {
            End::Hang => {
                run_until_ready(later.path(), |ctx| way.run_under(ctx, items, start_and_end))
            }
            _ => way.run(items, start_and_end),
        };
        assert!(first.is_ok() && second.is_err());
        assert_eq!(survivors(earlier.path()), Hiding::ALL);
        let left = survivors(later.path());
        let missed: &[_] = match end {
            _ if HAS_LIMITS => &[],
            // Such a worker has no earlier task.
            _ if way.kind == Kind::Group => escaped(end == End::Hang),
            End::Hang => &[Hiding::Orphan, Hiding::Daemon],
            _ => &Hiding::ALL,
        };
        assert_eq!(left, missed);
    }
}

/// No quick task in between may pass its mark on, however many there are.
fn a_sweep_spares_what_a_task_among_quick_ones_has_left(way: Way) {
    let dir = open_directory();
    let items: [_; 200] = std::array::from_fn(|n| (n, dir.path().to_owned()));
    let results = way.one_at_a_time().run(items, |_, (n, dir)| match n {
        100 => Ok(Hiding::Not.start(&dir)),
        199 => process::abort(),
        _ => Ok(0),
    });
    assert!(results[199].is_err() && !has_ended(*results[100].as_ref().unwrap()));
}

fn a_sweep_spares_siblings_the_programs_children_and_a_second_copy(way: Way) {
    let (own, sibling, crashed) = (open_directory(), open_directory(), open_directory());
    start_all(own.path());
    let copy = Host::start("host_a_task", way.kind);
    copy.meet("task");
    // The sibling is still running when the other crashes.
    let siblings = Processes::new().grace(Duration::ZERO).group();
    let path = sibling.path().to_owned();
    siblings.spawn(move |ctx| start_and_end(ctx, (path, End::Hang)));
    wait_for_pid(&sibling.path().join("task"));

    let [result] = way.run([(crashed.path().to_owned(), End::Abort)], start_and_end);
    assert_says(&result.unwrap_err(), "SIGABRT");
    assert_eq!(survivors(crashed.path()), escaped(false));
    for dir in [own.path(), sibling.path(), copy.dir()] {
        assert_eq!(survivors(dir), Hiding::ALL);
    }
}

fn a_sweep_spares_a_sibling_on_the_same_pool() {
    let (pool, ctx) = (Pool::new(2).unwrap(), Context::new());
    let (sibling, crashed) = (open_directory(), open_directory());
    let _running = pool.submit(&ctx, (sibling.path().to_owned(), End::Hang), start_and_end);
    wait_for_pid(&sibling.path().join("task"));
    pool.call(&ctx, (crashed.path().to_owned(), End::Abort), start_and_end)
        .unwrap_err();
    assert_eq!(survivors(crashed.path()), escaped(false));
    assert_eq!(survivors(sibling.path()), Hiding::ALL);
}

fn an_idle_worker_that_is_killed_takes_nothing_with_it() {
    let (pool, ctx, dir) = (Pool::new(1).unwrap(), Context::new(), open_directory());
    pool.call(&ctx, (dir.path().to_owned(), End::Return), start_and_end)
        .unwrap();
    signal(wait_for_pid(&dir.path().join("task")), libc::SIGKILL);
    eventually("it is replaced", || pool.stats().restarts == 1);
    assert_eq!(survivors(dir.path()), Hiding::ALL);
}

fn what_on_start_has_left_outlives_a_tasks_crash() {
    let dir = open_directory();
    let path = dir.path().to_owned();
    let backend = Processes::new().on_start(move || {
        start_all(&path);
        Ok(())
    });
    let results = backend.map([()], |_, ()| -> anyhow::Result<()> { process::abort() });
    assert_says(results[0].as_ref().unwrap_err(), "SIGABRT");
    assert_eq!(survivors(dir.path()), Hiding::ALL);
}

fn nest(depth: u32, dir: &Path) -> Result<(), TaskError> {
    let inner = |ctx: &Context, ()| match depth {
        0 => start_and_end(ctx, (dir.to_owned(), End::Hang)),
        _ => Ok(nest(depth - 1, dir)?),
    };
    Processes::new().map([()], inner).remove(0)
}

fn those_of_nested_workers_end_too(way: Way) {
    let (dir, way) = (open_directory(), way.grace(Duration::ZERO));
    let task = |_: &Context, dir: PathBuf| Ok(nest(8, &dir)?);
    let run = |ctx: &Context| way.run_under(ctx, [dir.path().to_owned()], task);
    let [result] = run_until_ready(dir.path(), run);
    result.unwrap_err();
    assert!(has_ended(wait_for_pid(&dir.path().join("task"))));
    assert_eq!(survivors(dir.path()), escaped(true));
}

fn a_nested_crash_spares_those_of_the_task_around_it(way: Way) {
    let (outer, inner) = (open_directory(), open_directory());
    let dirs = [&outer, &inner].map(|it| it.path().to_owned());
    let [left] = way.run([dirs], |_, [outer, inner]| {
        start_all(&outer);
        drop(Processes::new().map([(inner.clone(), End::Abort)], start_and_end));
        Ok([survivors(&outer), survivors(&inner)])
    });
    assert_eq!(left.unwrap(), [&Hiding::ALL, escaped(false)]);
}

fn a_fork_for_each_call_is_swept_alone() {
    let pool = Pool::builder().workers(1).fork_each_call().build().unwrap();
    let dirs = [End::Return, End::Abort].map(|end| {
        let dir = open_directory();
        drop(pool.call(&Context::new(), (dir.path().to_owned(), end), start_and_end));
        dir
    });
    assert_eq!(survivors(dirs[0].path()), Hiding::ALL);
    assert_eq!(survivors(dirs[1].path()), escaped(false));
}

/// Each of its processes starts the next and exits, the first thirty at once. So a list of them is
/// soon out of date.
#[cfg(all(target_os = "linux", not(multi_portable)))]
fn one_that_keeps_changing_its_pid_is_caught(way: Way) {
    let dir = open_directory();
    let count = dir.path().join("count");
    let [result] = way.run([count.clone()], |_, count| -> anyhow::Result<()> {
        let hop = r#"echo >> "$1" || exit; [ "$2" -lt 30 ] || { sleep 0.01; set -- "$1" 30; }; sh -c "$0" "$0" "$1" $(($2 + 1)) &"#;
        process::Command::new("sh")
            .args(["-c", hop, hop])
            .arg(&count)
            .arg("0")
            .status()?;
        eventually("it hops", || count.metadata().is_ok_and(|it| it.len() > 5));
        process::abort()
    });
    result.unwrap_err();
    let hops = || count.metadata().unwrap().len();
    let before = hops();
    std::thread::sleep(Duration::from_millis(100));
    assert_eq!(hops(), before);
}

/// A fork that calls no `exec` has nothing in its environment to show.
#[cfg(all(target_os = "linux", not(multi_portable)))]
fn a_plain_fork_ends_too(way: Way) {
    let dir = open_directory();
    let path = dir.path().join("fork");
    let [result] = way.run([path.clone()], |_, path| -> anyhow::Result<()> {
        // SAFETY: the worker's other thread is asleep.
        if unsafe { nix::unistd::fork() }?.is_child() {
            announce(&path);
            hang();
        }
        wait_for_pid(&path);
        process::abort()
    });
    assert!(result.is_err() && has_ended(wait_for_pid(&path)));
}

#[cfg(all(target_os = "linux", not(multi_portable)))]
fn they_end_though_the_program_has_no_descriptor_free() {
    let (dir, child) = (open_directory(), multi_testkit::Counter::new());
    let set_limit = |count| crate::support::set_limit(libc::RLIMIT_NOFILE as _, count);
    set_limit(3);
    let results = Processes::new().map([()], |_, ()| -> anyhow::Result<()> {
        set_limit(100);
        child.set(Hiding::Daemon.start(dir.path()) as usize);
        process::abort()
    });
    set_limit(100);
    assert_says(results[0].as_ref().unwrap_err(), "SIGABRT");
    eventually("it ends", || has_ended(child.get() as u32));
}

/// No mark fits under such a limit, so Linux does what macOS does.
#[cfg(target_os = "linux")]
fn they_end_under_a_hard_limit_on_file_locks(way: Way) {
    use nix::sys::resource::{Resource::RLIMIT_LOCKS, setrlimit};
    setrlimit(RLIMIT_LOCKS, 1000, 1000).unwrap();
    let (own, dir) = (open_directory(), open_directory());
    start_all(own.path());
    drop(way.run([(dir.path().to_owned(), End::Abort)], start_and_end));
    assert_eq!(
        survivors(dir.path()),
        [Hiding::NoEnvironment, Hiding::Daemon]
    );
    assert_eq!(survivors(own.path()), Hiding::ALL);
}

/// As under gVisor.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
fn they_end_where_that_limit_can_be_read_but_not_set(way: Way) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
    let step = |code: u32, k: u32, jt, jf| sock_filter {
        code: code as u16,
        jt,
        jf,
        k,
    };
    let load = |offset| step(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let compare =
        |value, if_equal, if_not| step(BPF_JMP | BPF_JEQ | BPF_K, value, if_equal, if_not);
    let mut filter = [
        load(0),
        compare(libc::SYS_prlimit64 as u32, 0, 5),
        // The resource, and the upper half of the pointer to a new limit.
        load(24),
        compare(libc::RLIMIT_LOCKS as _, 0, 3),
        load(36),
        compare(0, 1, 0),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0),
    ];
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: the call reads the program, which has that many steps.
    let code = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    assert_eq!(code, 0);
    let dir = open_directory();
    drop(
        way.run([dir.path().to_owned()], |_, dir| -> anyhow::Result<()> {
            Hiding::Orphan.start(&dir);
            process::abort()
        }),
    );
    assert!(has_ended(wait_for_pid(&dir.path().join("Orphan"))));
}

fn all() -> Vec<Case> {
    let mut all = each_way![
        they_are_gone_when_a_crash_is_reported,
        they_are_gone_when_a_kill_is_reported,
        those_of_a_task_that_returns_stay,
        kill_descendants_ends_those_too,
        no_process_leaves_the_programs_group,
        they_end_with_a_program_that_is_killed,
        #[cfg(all(target_os = "linux", not(multi_portable)))]
        so_does_a_task_that_has_become_another_program,
        a_killed_program_spares_what_an_earlier_task_has_left,
        a_sweep_spares_what_an_earlier_task_of_the_worker_has_left,
        a_sweep_spares_what_a_task_among_quick_ones_has_left,
        a_sweep_spares_siblings_the_programs_children_and_a_second_copy,
        those_of_nested_workers_end_too,
        a_nested_crash_spares_those_of_the_task_around_it,
        #[cfg(all(target_os = "linux", not(multi_portable)))]
        one_that_keeps_changing_its_pid_is_caught,
        #[cfg(all(target_os = "linux", not(multi_portable)))]
        a_plain_fork_ends_too,
        #[cfg(target_os = "linux")]
        they_end_under_a_hard_limit_on_file_locks,
        #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
        they_end_where_that_limit_can_be_read_but_not_set,
    ];
    all.extend([Kind::Group, Kind::PoolCall].map(|kind| {
        let name = format!("they_are_gone_when_a_time_out_is_reported::{kind:?}");
        Case::new(name, move || {
            they_are_gone_when_a_time_out_is_reported(Way::new(kind))
        })
    }));
    all.extend(cases![
        a_sweep_spares_a_sibling_on_the_same_pool,
        an_idle_worker_that_is_killed_takes_nothing_with_it,
        what_on_start_has_left_outlives_a_tasks_crash,
        a_fork_for_each_call_is_swept_alone,
        #[cfg(all(target_os = "linux", not(multi_portable)))]
        they_end_though_the_program_has_no_descriptor_free,
    ]);
    all
}

pub fn add(suite: Suite) -> Suite {
    #[cfg(target_os = "linux")]
    let suite = suite.module(
        "descendants::as_nobody",
        all().into_iter().map(crate::privileges::as_nobody),
    );
    #[cfg(all(target_os = "linux", not(multi_portable)))]
    let suite = suite.program("host_a_task_that_calls_exec", host_a_task_that_calls_exec);
    suite
        .module("descendants", all())
        .program("descendant", family::descendant)
        .program("host_a_task", host_a_task)
        .program("leave_some_and_wait", leave_some_and_wait)
}
