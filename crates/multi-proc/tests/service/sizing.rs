//! How many workers a pool has when `workers` is not set.

use multi_proc::prelude::*;
use multi_testkit::{Case, cases};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::path::PathBuf;
use std::{fs, process, thread};

const THIS_THREAD: Pid = Pid::from_raw(0);

fn cpus() -> Vec<usize> {
    let set = sched_getaffinity(THIS_THREAD).unwrap();
    let has = |cpu: &usize| set.is_set(*cpu).unwrap();
    (0..CpuSet::count()).filter(has).collect()
}

/// The processes that a pool with no options starts, as the kernel counts them.
fn default_size() -> usize {
    let _pool = Pool::builder().build().unwrap();
    let is_child = |entry: &fs::DirEntry| {
        let status = fs::read(entry.path().join("status")).unwrap_or_default();
        String::from_utf8_lossy(&status).contains(&format!("\nPPid:\t{}\n", process::id()))
    };
    let processes = fs::read_dir("/proc").unwrap().flatten();
    processes.filter(is_child).count()
}

fn a_pool_follows_the_cpu_set_of_its_builder() {
    let cores = thread::available_parallelism().unwrap().get();
    assert_eq!(default_size(), cores);

    let (last, mut set) = (cpus().pop().unwrap(), CpuSet::new());
    set.set(last).unwrap();
    let pinned = thread::spawn(move || {
        sched_setaffinity(THIS_THREAD, &set).unwrap();
        assert_eq!(default_size(), 1);
        Pool::builder().build().unwrap()
    });
    let pool = pinned.join().unwrap();
    let in_worker = pool.call(&Context::new(), (), |_, ()| Ok(cpus()));
    assert_eq!(in_worker.unwrap(), [last]);
    drop(pool);
    assert_eq!(default_size(), cores);
}

/// A new cgroup below this process's own, so that every limit above still holds.
struct Cgroup(PathBuf);

impl Cgroup {
    /// `None` unless this user may make one that has a CPU quota.
    fn new() -> Option<Self> {
        let own = fs::read_to_string("/proc/self/cgroup").ok()?;
        let version_1 = own.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            let has_cpu = controllers.split(',').any(|it| it == "cpu");
            has_cpu.then(|| format!("/{controllers}{path}"))
        });
        let version_2 = own.lines().find_map(|line| line.strip_prefix("0::"));
        let parent = version_1.as_deref().or(version_2)?;
        let path = format!("/sys/fs/cgroup{parent}/multi-test-{}", process::id());
        fs::create_dir(&path).ok()?;
        Some(Self(path.into())).filter(|it| it.quota_file().is_some())
    }

    fn quota_file(&self) -> Option<PathBuf> {
        let files = ["cpu.max", "cpu.cfs_quota_us"].map(|name| self.0.join(name));
        files.into_iter().find(|file| file.exists())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

fn a_pool_follows_the_cgroup_quota() {
    let cores = thread::available_parallelism().unwrap().get();
    let cgroup = Cgroup::new().unwrap();
    // The period is 100 ms. A fraction of a core is rounded down, but never to none.
    for (micros, expected) in [(50_000, 1), (150_000, 1), (200_000, 2)] {
        if micros <= cores * 100_000 {
            fs::write(cgroup.quota_file().unwrap(), micros.to_string()).unwrap();
            let size = multi_proc::isolate(cgroup.0.clone(), |_, cgroup: PathBuf| {
                fs::write(cgroup.join("cgroup.procs"), process::id().to_string())?;
                Ok(default_size())
            });
            assert_eq!(size.unwrap(), expected, "with a quota of {micros} µs");
        }
    }
}

pub fn cases() -> Vec<Case> {
    let quota = Case::new(
        "a_pool_follows_the_cgroup_quota",
        a_pool_follows_the_cgroup_quota,
    );
    let mut cases = cases![a_pool_follows_the_cpu_set_of_its_builder];
    cases.push(quota.needs(("a cgroup of its own", || Cgroup::new().is_some())));
    cases
}
