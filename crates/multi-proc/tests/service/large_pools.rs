//! Pools with more workers than the program can spare descriptors for.

use crate::support::{announce, signal, wait_for_pid};
use multi_proc::prelude::*;
use multi_proc::worker_index;
use multi_testkit::{Case, cases, eventually};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, setrlimit};
use nix::unistd::{Uid, setuid};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, mem, thread};

/// Names a directory, in which each worker announces itself under its index.
const ANNOUNCE_IN: &str = "MULTI_TEST_ANNOUNCE_IN";
/// Names a file. A process that starts with it set adds a byte to that, and does not reach `init`
/// until the file is gone.
const WAIT_WHILE: &str = "MULTI_TEST_WAIT_WHILE";

pub fn before_init() {
    if let Some(path) = env::var_os(WAIT_WHILE)
        && let Ok(mut file) = fs::OpenOptions::new().append(true).open(&path)
    {
        file.write_all(b".").unwrap();
        while Path::new(&path).exists() {
            thread::sleep(Duration::from_millis(50));
        }
    }
}

/// Blocks until the pool has started as many workers as it will while none of them is ready.
fn wait_until_no_more_arrive(obstacle: &Path) {
    let mut before = 0;
    loop {
        thread::sleep(Duration::from_millis(300));
        let arrived = obstacle.metadata().unwrap().len();
        if arrived == before {
            return;
        }
        before = arrived;
    }
}

fn announce_worker() -> anyhow::Result<()> {
    let dir = PathBuf::from(env::var(ANNOUNCE_IN)?);
    announce(&dir.join(worker_index().unwrap().to_string()));
    Ok(())
}

/// Whether `pid` is no longer a child of this process, not even as a zombie.
fn is_reaped(pid: u32) -> bool {
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: zeros are a valid `siginfo_t`, and `waitid` writes only to it.
    unsafe { libc::waitid(libc::P_PID, pid, &mut mem::zeroed(), options) == -1 }
}

fn the_last_idle_worker_is_reaped_and_replaced_without_any_call() {
    let dir = tempfile::tempdir().unwrap();
    let builder = Pool::builder().workers(60).env(ANNOUNCE_IN, dir.path());
    let _pool = builder.on_start(announce_worker).build().unwrap();
    // The pool's thread goes to sleep meanwhile, and so does not find the death by chance.
    thread::sleep(Duration::from_millis(200));

    let last = dir.path().join("59");
    let killed = wait_for_pid(&last);
    signal(killed, libc::SIGKILL);
    eventually("it is reaped", || is_reaped(killed));
    eventually("it is replaced", || wait_for_pid(&last) != killed);
}

/// Linux counts a user's descriptors that are on their way through sockets against the limit on
/// open files. Root is exempt. No other case may run as `user`, so that the count is this case's alone.
fn have_descriptors_counted_as(user: u32) {
    if Uid::effective().is_root() {
        setuid(Uid::from_raw(user)).unwrap();
        // As after an `exec`.
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_dumpable(true).unwrap();
    }
}

fn workers_that_are_slow_to_reach_init_start_under_a_low_limit() {
    have_descriptors_counted_as(65533);
    setrlimit(RLIMIT_NOFILE, 256, 256).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let obstacle = dir.path().join("obstacle");
    fs::write(&obstacle, "").unwrap();

    let builder = Pool::builder().workers(120).env(WAIT_WHILE, &obstacle);
    let pool = thread::scope(|s| {
        s.spawn(|| {
            wait_until_no_more_arrive(&obstacle);
            fs::remove_file(&obstacle).unwrap();
        });
        builder.build()
    });
    assert_eq!(pool.unwrap().stats().workers, 120);
}

#[cfg(target_os = "linux")]
fn a_pool_waits_a_moment_for_descriptors_that_others_have_on_their_way() {
    have_descriptors_counted_as(65532);
    let crowd = multi_os::socket_pair().unwrap();
    crowd.0.send(&[0], &[&std::io::stdin(); 100]).unwrap();
    setrlimit(RLIMIT_NOFILE, 80, 80).unwrap();
    let error = Pool::new(1).unwrap_err();
    let cause = std::io::Error::from_raw_os_error(libc::ETOOMANYREFS);
    assert!(error.to_string().contains(&cause.to_string()), "{error}");

    thread::spawn(move || {
        thread::sleep(Duration::from_millis(50));
        drop(crowd);
    });
    assert_eq!(Pool::new(1).unwrap().stats().workers, 1);
}

pub fn cases() -> Vec<Case> {
    cases![
        the_last_idle_worker_is_reaped_and_replaced_without_any_call,
        workers_that_are_slow_to_reach_init_start_under_a_low_limit,
        #[cfg(target_os = "linux")]
        a_pool_waits_a_moment_for_descriptors_that_others_have_on_their_way,
    ]
}
