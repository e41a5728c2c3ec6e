//! Hosts of which no copy can be a worker.

use crate::scene::{Scene, guest, said_by};
use multi_testkit::{Case, Need, cases};
use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

// SAFETY: the call takes no argument.
const ROOT: Need = ("root", || unsafe { libc::geteuid() } == 0);
const NOBODY: u32 = 65534;

/// Both ways to a worker must fail with these `words`.
#[track_caller]
fn assert_refuses(host: &mut Command, words: &str) {
    let said = said_by(host.args(["build", "isolate"]));
    assert_eq!(said.matches(words).count(), 2, "{said}");
    assert!(!said.contains("host 1.0"), "{said}");
}

/// As [`assert_refuses`], and nothing has been started.
#[track_caller]
fn assert_foresees(scene: &Scene, host: &mut Command, words: &str) {
    assert_refuses(host, words);
    assert_eq!(scene.reruns(), [""; 0]);
}

fn a_library_that_has_been_replaced_is_named() {
    for before in ["!true", "isolate"] {
        let scene = Scene::new();
        let mut host = scene.host(&[]);
        host.arg(scene.guest("guest.so")).arg(before);
        host.arg("!cp guest.so new.so && mv new.so guest.so");
        assert_foresees(&scene, &mut host, "guest.so has been replaced or deleted");
    }
}

fn a_pool_whose_library_is_deleted_goes_on_until_it_needs_a_worker() {
    let scene = Scene::new();
    let mut host = scene.host(&[]);
    host.arg(scene.guest("guest.so"));
    let said = said_by(host.args(["build", "!rm guest.so", "crash", "print"]));
    assert!(said.starts_with("build: ok\ncrash: ok\n"), "{said}");
    assert!(said.contains("has been replaced or deleted"), "{said}");
}

fn a_static_host_is_named() {
    let scene = Scene::new();
    let mut host = scene.host(&["-static"]);
    assert_foresees(&scene, host.arg(guest()), "statically linked");
}

fn a_setuid_host_is_named() {
    let scene = Scene::new();
    let mut host = scene.host(&[]);
    scene.set_mode("host", 0o4755);
    host.uid(NOBODY).gid(NOBODY).arg(scene.guest("guest.so"));
    assert_foresees(&scene, &mut host, "is setuid");
}

fn so_is_one_that_a_copy_would_be_setuid_of() {
    for (mode, step) in [(0o4755, "user"), (0o755, "euser")] {
        let scene = Scene::new();
        let mut host = scene.host(&[]);
        scene.set_mode("host", mode);
        host.arg(scene.guest("guest.so")).arg(step);
        assert_foresees(&scene, &mut host, "is setuid");
    }
}

fn a_library_that_the_new_user_cannot_read_is_named() {
    let scene = Scene::new();
    let mut host = scene.host(&[]);
    host.arg(scene.guest("guest.so")).arg("user");
    scene.set_mode("guest.so", 0o700);
    assert_foresees(&scene, &mut host, "Permission denied");
}

fn what_the_loader_says_is_in_the_error() {
    let scene = Scene::new();
    let needed = scene.library("needed.so", "", &[]);
    let mut host = scene.host(&["-Wl,--no-as-needed", needed.to_str().unwrap()]);
    host.arg(guest()).arg("!rm needed.so");
    assert_foresees(&scene, &mut host, "needed.so: cannot open shared object");
}

/// Its `main` runs in place of a worker, and takes `step`.
#[track_caller]
fn assert_rebel_is_refused(scene: &Scene, step: &str, words: &str) {
    assert_refuses(scene.host(&[]).env("HOST_REBEL", step).arg(guest()), words);
    let reruns = scene.reruns();
    assert!((2..=6).contains(&reruns.len()), "{reruns:?}");
    assert!(reruns.iter().all(|it| it == "--version "), "{reruns:?}");
}

fn a_host_that_drops_the_preload_gets_no_arguments_and_no_input() {
    assert_rebel_is_refused(&Scene::new(), "!true", "but exited with code 0");
}

fn one_that_goes_on_to_load_the_library_starts_no_workers() {
    let step = guest().into_os_string().into_string().unwrap();
    assert_rebel_is_refused(&Scene::new(), &step, "has ignored the preload");
}

fn one_that_runs_on_is_killed_with_all_that_it_has_started() {
    let scene = Scene::new();
    let orphan = "(sleep 60 & echo $! >>pids)";
    let step = format!("!echo $PPID >>pids; {orphan}; env -i sleep 60 & echo $! >>pids; wait");
    assert_rebel_is_refused(&scene, &step, "was killed");
    for pid in fs::read_to_string(scene.path("pids")).unwrap().lines() {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"));
        assert!(!stat.is_ok_and(|it| !it.contains(") Z")), "{pid} is left");
    }
}

pub fn cases() -> Vec<Case> {
    let mut all = cases![
        one_that_runs_on_is_killed_with_all_that_it_has_started,
        a_library_that_has_been_replaced_is_named,
        a_pool_whose_library_is_deleted_goes_on_until_it_needs_a_worker,
        a_static_host_is_named,
        what_the_loader_says_is_in_the_error,
        a_host_that_drops_the_preload_gets_no_arguments_and_no_input,
        one_that_goes_on_to_load_the_library_starts_no_workers,
    ];
    let as_root = cases![
        a_setuid_host_is_named,
        so_is_one_that_a_copy_would_be_setuid_of,
        a_library_that_the_new_user_cannot_read_is_named,
    ];
    all.extend(as_root.into_iter().map(|it| it.needs(ROOT)));
    all
}
