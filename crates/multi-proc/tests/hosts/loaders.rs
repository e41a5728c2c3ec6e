//! Programs that the kernel does not run directly: under `ld.so`, valgrind or an emulator.

use crate::host::{crash_a_worker, stdout_of, worker_pid};
use multi_proc::prelude::*;
use multi_testkit::{Case, Need, Suite, program};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getgid, getuid};
use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitCode};
use std::{env, fs};

/// Makes this binary the loaded program, whatever its arguments. It is `host` or `beneath`.
const ROLE: &str = "MULTI_TEST_LOADED";

pub fn is_loaded_program() -> bool {
    env::var_os(ROLE).is_some()
}

/// A worker that gets this far has taken itself for the program, and would start a pool of its own.
pub fn loaded_program() -> ExitCode {
    if env::var_os(ROLE).unwrap() == "beneath" {
        println!("a worker has run main");
        return ExitCode::FAILURE;
    }
    // SAFETY: no thread of this program reads the environment yet.
    unsafe { env::set_var(ROLE, "beneath") };
    match Pool::new(1) {
        Ok(pool) => {
            let first = worker_pid(&pool);
            crash_a_worker(&pool);
            assert!(![first, process::id()].contains(&worker_pid(&pool)));
            println!("workers ran");
        }
        Err(error) => println!("{error}"),
    }
    ExitCode::SUCCESS
}

/// What [`loaded_program`] prints when `command` starts it.
#[track_caller]
pub fn report_of(command: &mut Command) -> String {
    stdout_of(command.env(ROLE, "host"))
}

pub const RAN: &str = "workers ran\n";

fn this_program() -> PathBuf {
    env::current_exe().unwrap()
}

/// The dynamic loader of this process, if it has one.
fn ld_so() -> Option<PathBuf> {
    // SAFETY: zeros are a valid `Dl_info`, the address is only looked up, and a name ends in a NUL.
    unsafe {
        let (base, mut info) = (libc::getauxval(libc::AT_BASE), std::mem::zeroed());
        let name = (base != 0 && libc::dladdr(base as _, &mut info) != 0)
            .then(|| CStr::from_ptr(info.dli_fname))?;
        Some(OsStr::from_bytes(name.to_bytes()).into())
    }
}

fn on_path(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    let mut candidates = env::split_paths(&path).map(|dir| dir.join(name));
    candidates.find(|file| file.exists())
}

fn qemu() -> Option<PathBuf> {
    on_path(&format!("qemu-{}-static", env::consts::ARCH))
}

/// Gives this process mounts of its own, and makes it root over them.
pub fn enter_namespaces() {
    let (user, group) = (getuid(), getgid());
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS).unwrap();
    fs::write("/proc/self/setgroups", "deny").unwrap();
    fs::write("/proc/self/uid_map", format!("0 {user} 1")).unwrap();
    fs::write("/proc/self/gid_map", format!("0 {group} 1")).unwrap();
}

/// Has the kernel hand this binary to `interpreter`, in this process's namespace alone. Without
/// the flag `P`, it replaces `argv[0]` by the file's path.
fn register_binfmt(interpreter: &Path) {
    // The entry point and the places of the two tables of headers tell it from other programs.
    let magic = &fs::read(this_program()).unwrap()[24..48];
    let magic: String = magic.iter().map(|byte| format!("\\x{byte:02x}")).collect();
    enter_namespaces();
    let (dir, kind) = ("/proc/sys/fs/binfmt_misc", Some("binfmt_misc"));
    mount(kind, dir, kind, MsFlags::empty(), None::<&str>).unwrap();
    let rule = format!(":hosts:M:24:{magic}::{}:", interpreter.display());
    fs::write(format!("{dir}/register"), rule).unwrap();
}

fn succeeds(name: &str) -> bool {
    program(name).output().is_ok_and(|it| it.status.success())
}

pub const NAMESPACES: Need = ("user namespaces", || succeeds("enter_namespaces"));
const BINFMT: Need = ("binfmt_misc in a user namespace, from Linux 6.7", || {
    succeeds("register_binfmt")
});
/// Neither an emulator nor a sanitizer runs inside another.
const PLAIN: Need = ("a build without a sanitizer or emulator", || {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let has_shadow_memory = maps.lines().any(|it| it.starts_with("7fff7000-"));
    !cfg!(multi_tool_thread) && !has_shadow_memory
});
const LD_SO: Need = ("a dynamically linked build", || ld_so().is_some());
const VALGRIND: Need = ("valgrind", || on_path("valgrind").is_some());
const QEMU: Need = ("qemu-user-static", || qemu().is_some());

fn under_ld_so_no_worker_runs_the_file_that_the_arguments_name() {
    let mut command = Command::new(ld_so().unwrap());
    command.arg(this_program());
    command.args(["/bin/sh", "-c", "echo the file has run"]);
    assert_eq!(report_of(&mut command), RAN);
}

fn under_ld_so_a_relative_path_will_do() {
    let program = this_program();
    let mut command = Command::new(ld_so().unwrap());
    command.current_dir(program.parent().unwrap());
    command.arg(Path::new(".").join(program.file_name().unwrap()));
    assert_eq!(report_of(&mut command), RAN);
}

fn workers_start_under(interpreter: Option<PathBuf>) {
    register_binfmt(&interpreter.unwrap());
    assert_eq!(report_of(&mut Command::new(this_program())), RAN);
}

fn workers_start_under_valgrind(follows: &str) {
    let mut command = Command::new("valgrind");
    command.args(["--quiet", "--tool=none"]);
    command.arg(format!("--trace-children={follows}"));
    assert_eq!(report_of(command.arg(this_program())), RAN);
}

pub fn add(suite: Suite) -> Suite {
    let under_ld_so = multi_testkit::cases![
        under_ld_so_no_worker_runs_the_file_that_the_arguments_name,
        under_ld_so_a_relative_path_will_do,
    ];
    let others = [
        Case::new("a_loader_that_drops_argv0_causes_no_recursion", || {
            workers_start_under(ld_so());
        })
        .needs(LD_SO)
        .needs(BINFMT),
        Case::new("an_emulator_that_drops_argv0_causes_no_recursion", || {
            workers_start_under(qemu());
        })
        .needs(QEMU)
        .needs(BINFMT),
        Case::new("workers_start_outside_valgrind", || {
            workers_start_under_valgrind("no");
        })
        .needs(VALGRIND),
        Case::new("workers_start_inside_valgrind", || {
            workers_start_under_valgrind("yes");
        })
        .needs(VALGRIND),
    ];
    let all = (under_ld_so.into_iter().map(|it| it.needs(LD_SO))).chain(others);
    suite
        .module("loaders", all.map(|it| it.needs(PLAIN)))
        .program("enter_namespaces", enter_namespaces)
        .program("register_binfmt", || register_binfmt("/bin/true".as_ref()))
}
