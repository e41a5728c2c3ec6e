//! Workers do not outlive their parent.

use crate::support::{announce, hang, has_ended, wait_for_pid};
use crate::way::{Kind, Way, each_way};
use multi_proc::prelude::*;
use multi_testkit::{Case, Suite, cases, eventually, program, program_args};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{self, Child};

fn announce_and_hang(_: &Context, path: PathBuf) -> anyhow::Result<()> {
    announce(&path);
    hang()
}

fn parent() {
    let [role, path] = program_args().try_into().unwrap();
    let path = PathBuf::from(path);
    if let Some(&kind) = Kind::ALL.iter().find(|kind| format!("{kind:?}") == role) {
        drop(Way::new(kind).run([path], announce_and_hang));
    } else if role == "idle pool" {
        let pool = Pool::new(1).unwrap();
        let task = |_: &Context, path: PathBuf| {
            announce(&path);
            Ok(())
        };
        pool.call(&Context::new(), path, task).unwrap();
        hang();
    } else {
        // The process that hangs is a grandchild.
        let backend = match role.as_str() {
            "descendant" => Processes::new().kill_descendants(),
            _ => Processes::new(),
        };
        drop(backend.map([path], |_, path| {
            Ok(Processes::new().map([path], announce_and_hang).len())
        }));
    }
}

/// Starts a parent in a process group of its own, has `end` end it, and waits for its worker's end.
fn worker_follows(role: &str, end: impl FnOnce(&mut Child)) -> Option<i32> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("pid");
    let mut command = program("parent");
    let mut parent = command
        .arg(role)
        .arg(&path)
        .process_group(0)
        .spawn()
        .unwrap();
    let worker = wait_for_pid(&path);
    assert!(!has_ended(worker));
    end(&mut parent);
    let status = parent.wait().unwrap();
    eventually("the worker ends", || has_ended(worker));
    status.signal()
}

fn a_busy_worker_dies_with_a_killed_parent(way: Way) {
    worker_follows(&format!("{:?}", way.kind), |parent| parent.kill().unwrap());
}

fn ctrl_c_ends_everything(way: Way) {
    let signal = worker_follows(&format!("{:?}", way.kind), |parent| {
        // SAFETY: the call takes no pointer, and the group is the unreaped parent's own.
        unsafe { libc::killpg(parent.id().cast_signed(), libc::SIGINT) };
    });
    assert_eq!(signal, Some(libc::SIGINT));
}

fn idle_workers_and_grandchildren_die_with_a_killed_parent() {
    for role in ["idle pool", "nested", "descendant"] {
        worker_follows(role, |parent| parent.kill().unwrap());
    }
}

fn workers_outlive_the_thread_that_started_them() {
    let pid = |pool: &Pool| pool.call(&Context::new(), (), |_, ()| Ok(process::id()));
    let start = move || {
        let pool = Pool::new(1).unwrap();
        (pid(&pool).unwrap(), pool)
    };
    let (before, pool) = std::thread::spawn(start).join().unwrap();
    // The fork check passes only once the OS has finished with that thread.
    Processes::new().scope(|g| g.spawn(|_| Ok(()))).unwrap();
    assert_eq!(pid(&pool).unwrap(), before);
}

pub fn add_programs(suite: Suite) -> Suite {
    suite.program("parent", || {
        // A shell starts background jobs with it ignored.
        // SAFETY: the call takes no pointer.
        unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
        parent();
    })
}

pub fn cases() -> Vec<Case> {
    let mut all = each_way![
        a_busy_worker_dies_with_a_killed_parent,
        ctrl_c_ends_everything
    ];
    all.extend(cases![
        idle_workers_and_grandchildren_die_with_a_killed_parent,
        workers_outlive_the_thread_that_started_them,
    ]);
    all
}
