//! Hosts and workers that gain rights, or give them up.

use crate::host::{Host, crash_a_worker, directory_and_way, open_directory, stay, worker_pid};
use crate::loaders::{NAMESPACES, RAN, enter_namespaces, report_of};
use crate::support::{BRIEF, announce, assert_says, hang, has_ended, signal, wait_for_pid};
use crate::way::{Way, each_way};
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Need, Suite, cases, eventually};
use nix::mount::{MsFlags, mount};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{Uid, chroot, setuid};
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const NOBODY: u32 = 65534;
/// A user namespace will not do, since it has only one user.
const ROOT: Need = ("root", || Uid::effective().is_root());
const FILE_CAPABILITIES: Need = ("a temporary directory that honours capabilities", || {
    let flags = statvfs(&env::temp_dir()).unwrap().flags();
    let may_gain = !nix::sys::prctl::get_no_new_privs().unwrap();
    may_gain && !flags.intersects(FsFlags::ST_NOSUID | FsFlags::ST_NOEXEC)
});

fn drop_root() -> anyhow::Result<()> {
    Ok(setuid(Uid::from_raw(NOBODY))?)
}

/// Has `case` run as an ordinary user, to whom the OS shows less of other processes.
pub fn as_nobody(case: Case) -> Case {
    const PUBLIC: Need = ("a test program that any user can run", || {
        let mut command = multi_testkit::program("enter_namespaces");
        command.uid(NOBODY).gid(NOBODY).output().is_ok()
    });
    case.needs(ROOT).needs(PUBLIC).after(|| {
        drop_root().unwrap();
        // As after an `exec`.
        nix::sys::prctl::set_dumpable(true).unwrap();
    })
}

/// Without `CAP_SYS_RESOURCE`, as under Docker, root may kill another user's process, but not ask
/// for its limits.
fn a_descendant_that_has_changed_its_user_ends_too() {
    const CAP_SYS_RESOURCE: u32 = 24;
    let (mut header, mut sets) = ([0x2008_0522_u32, 0], [0_u32; 6]);
    // SAFETY: this version of the calls takes a header of two words, and six more.
    unsafe {
        assert_eq!(libc::syscall(libc::SYS_capget, &mut header, &mut sets), 0);
        sets[0] &= !(1 << CAP_SYS_RESOURCE);
        assert_eq!(libc::syscall(libc::SYS_capset, &mut header, &sets), 0);
    }
    let pid = multi_testkit::Counter::new();
    drop(Processes::new().map([()], |_, ()| -> anyhow::Result<()> {
        pid.set(Command::new("sleep").arg("20").uid(NOBODY).spawn()?.id() as usize);
        std::process::abort()
    }));
    assert!(pid.get() != 0 && (has_ended(pid.get() as u32) || cfg!(multi_portable)));
}

fn a_worker_that_cannot_enter_its_callers_directory_says_so() {
    use std::os::unix::fs::PermissionsExt;
    let (pool, dir) = (
        Pool::builder()
            .workers(1)
            .on_start(drop_root)
            .build()
            .unwrap(),
        open_directory(),
    );
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o700)).unwrap();
    env::set_current_dir(&dir).unwrap();
    let error = pool.call(&Context::new(), (), |_, ()| Ok(())).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotStarted);
    assert_says(&error, "cannot enter the caller's directory");
    env::set_current_dir("/").unwrap();
    worker_pid(&pool);
}

/// Does what `setcap cap_net_bind_service=ep` does.
fn let_bind_low_ports(file: &Path) {
    let value = [0x0200_0001_u32, 1 << 10, 0, 0, 0].map(u32::to_le);
    let file = CString::new(file.as_os_str().as_bytes()).unwrap();
    let (name, len) = (c"security.capability", size_of_val(&value));
    // SAFETY: both strings end in a NUL, and the value is that long.
    let set =
        unsafe { libc::setxattr(file.as_ptr(), name.as_ptr(), value.as_ptr().cast(), len, 0) };
    nix::errno::Errno::result(set).unwrap();
}

fn with_file_capabilities_workers_start_or_the_error_names_them() {
    let dir = open_directory();
    let copy = dir.path().join("server");
    fs::copy(env::current_exe().unwrap(), &copy).unwrap();
    let_bind_low_ports(&copy);
    let report = report_of(Command::new(copy).uid(NOBODY).gid(NOBODY));
    assert!(report == RAN || report.contains("capabilities"), "{report}");
}

fn a_worker_that_has_changed_its_user_dies_with_its_parent(way: Way) {
    let host = Host::start("workers_drop_root", way.kind);
    let worker = host.meet("task");
    signal(host.pid(), libc::SIGKILL);
    eventually("the worker ends", || has_ended(worker));
}

fn workers_drop_root() {
    let (dir, way) = directory_and_way();
    drop(way.on_start(drop_root).run([dir], stay));
}

/// The task may not be killed, and goes on. The watchdog ends it with the case.
fn a_pool_task_that_cannot_be_killed_is_an_error_in_time() {
    let builder = Pool::builder().workers(1).task_timeout(BRIEF).grace(BRIEF);
    let pool = builder.build().unwrap();
    drop_root().unwrap();
    let stuck = |_: &Context, ()| -> anyhow::Result<()> { hang() };
    let error = pool.call(&Context::new(), (), stuck).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_says(&error, "not permitted");
    drop(pool);
}

fn a_forked_task_that_cannot_be_killed_is_an_error_in_time() {
    let (dir, ctx) = (open_directory(), Context::new());
    let path = dir.path().join("task");
    let backend = Processes::new().parent(&ctx).grace(BRIEF);
    let errors = backend.scope(|g| {
        g.spawn(|_| -> anyhow::Result<()> {
            announce(&path);
            hang()
        });
        wait_for_pid(&path);
        drop_root().unwrap();
        ctx.cancel();
    });
    let errors = errors.unwrap_err();
    assert_eq!(errors.first().kind(), ErrorKind::Failed);
    assert_says(errors.first(), "not permitted");
    fs::remove_file(path).unwrap();
}

fn a_pool_ends_its_idle_workers_after_dropping_root() {
    let pool = Pool::new(1).unwrap();
    let worker = worker_pid(&pool);
    drop_root().unwrap();
    drop(pool);
    assert!(has_ended(worker));
}

/// Enters a new root, in which those of `dirs` that exist are mounted.
fn enter_jail(dirs: &[&str]) {
    // A mount hides the directory from this process alone, and needs no clean-up.
    let (jail, none) = (PathBuf::from("/sys"), None::<&str>);
    mount(Some("jail"), &jail, Some("tmpfs"), MsFlags::empty(), none).unwrap();
    for name in dirs {
        let (outside, inside) = (Path::new("/").join(name), jail.join(name));
        if outside.exists() {
            fs::create_dir(&inside).unwrap();
            let bind = MsFlags::MS_BIND | MsFlags::MS_REC;
            mount(Some(&outside), &inside, none, bind, none).unwrap();
        }
    }
    chroot(&jail).unwrap();
    env::set_current_dir("/").unwrap();
}

fn in_an_empty_chroot_the_error_gives_the_true_reason() {
    enter_namespaces();
    let pool = Pool::new(1).unwrap();
    enter_jail(&[]);
    worker_pid(&pool);
    crash_a_worker(&pool);
    let replacement = pool.call(&Context::new(), (), |_, ()| Ok(()));
    for error in [replacement.unwrap_err(), Pool::new(1).unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::NotStarted);
        assert_says(&error, "chroot");
    }
}

fn in_a_chroot_without_libraries_workers_start_or_the_error_says_so() {
    enter_namespaces();
    enter_jail(&["proc", "dev"]);
    match Pool::new(1) {
        Ok(pool) => crash_a_worker(&pool),
        Err(error) => assert_says(&error, "chroot"),
    }
}

fn in_a_chroot_with_proc_and_libraries_workers_start() {
    enter_namespaces();
    enter_jail(&["proc", "dev", "lib", "lib64", "usr"]);
    let pool = Pool::new(1).unwrap();
    let sees_etc = |_: &Context, ()| Ok(Path::new("/etc").exists());
    assert!(!pool.call(&Context::new(), (), sees_etc).unwrap());
}

pub fn add(suite: Suite) -> Suite {
    let mut as_root = each_way![a_worker_that_has_changed_its_user_dies_with_its_parent];
    as_root.extend(cases![
        a_pool_task_that_cannot_be_killed_is_an_error_in_time,
        a_forked_task_that_cannot_be_killed_is_an_error_in_time,
        a_pool_ends_its_idle_workers_after_dropping_root,
        a_descendant_that_has_changed_its_user_ends_too,
        a_worker_that_cannot_enter_its_callers_directory_says_so,
    ]);
    let capable = cases![with_file_capabilities_workers_start_or_the_error_names_them];
    as_root.extend(capable.into_iter().map(|it| it.needs(FILE_CAPABILITIES)));
    let jailed = cases![
        in_an_empty_chroot_the_error_gives_the_true_reason,
        in_a_chroot_without_libraries_workers_start_or_the_error_says_so,
        in_a_chroot_with_proc_and_libraries_workers_start,
    ];
    suite
        .module("privileges", as_root.into_iter().map(|it| it.needs(ROOT)))
        .module("chroot", jailed.into_iter().map(|it| it.needs(NAMESPACES)))
        .program("workers_drop_root", workers_drop_root)
}
