//! A C program that ignores `--version`, and loads the library in the ways that programs do.

use crate::scene::{Scene, guest, said_by};
use multi_testkit::{Case, cases};

const CHECKED: &str = "check: ok\n";

fn a_pool_works_and_main_runs_once() {
    let scene = Scene::new();
    assert_eq!(said_by(scene.host(&[]).arg(guest()).arg("check")), CHECKED);
    assert_eq!(scene.reruns(), [""; 0]);
}

/// A file that gets such a number is no stream of a worker's.
fn the_host_may_have_closed_its_streams() {
    let scene = Scene::new();
    for before in [&["close"][..], &["close", "open", "open"]] {
        let said = said_by(
            scene
                .host(&[])
                .arg(guest())
                .args(before)
                .args(["build", "print"]),
        );
        assert_eq!(said, "build: ok\nto standard output\nprint: ok\n");
    }
    assert_eq!(std::fs::read(scene.path("data")).unwrap(), b"");
}

fn the_host_may_be_linked_with_the_library() {
    let (scene, guest) = (Scene::new(), guest());
    let mut host = scene.host(&["-u", "guest_run", guest.to_str().unwrap()]);
    assert_eq!(said_by(host.arg(guest).arg("check")), CHECKED);
}

fn a_relative_path_will_do_and_the_library_may_move() {
    let scene = Scene::new();
    scene.guest("here/guest.so");
    let moves = if cfg!(target_os = "linux") {
        "!mv here there"
    } else {
        "!true"
    };
    let steps = ["./here/guest.so", moves, "check"];
    assert_eq!(said_by(scene.host(&[]).args(steps)), CHECKED);
}

#[cfg(target_os = "linux")]
fn the_path_may_have_what_a_list_of_preloads_cannot() {
    let scene = Scene::new();
    let mut host = scene.host(&[]);
    let names = [
        "My Project/a:b/$x/guest.so",
        "plain/my guest.so",
        "new\nline/guest.so",
    ];
    for name in names {
        host.arg(scene.guest(name)).arg("check");
    }
    assert_eq!(said_by(&mut host), CHECKED.repeat(3));
}

fn each_of_two_libraries_has_its_own_workers() {
    let scene = Scene::new();
    let (linked, loaded) = (scene.guest("linked.so"), scene.guest("loaded.so"));
    let mut host = scene.host(&["-u", "guest_run", linked.to_str().unwrap()]);
    host.arg(&linked).arg("build").arg(&loaded).arg("check");
    let said = said_by(host.arg(&linked).arg("check"));
    assert_eq!(said, format!("build: ok\n{CHECKED}{CHECKED}"));
}

/// The check compares the environments too.
#[cfg(target_os = "linux")]
fn the_users_own_preload_is_kept() {
    let scene = Scene::new();
    let code = r#"
        #include <stdlib.h>
        #include <stdio.h>
        __attribute__((constructor)) static void note(void) {
            FILE *file = fopen("preloaded", "a");
            fputc('.', file);
            fclose(file);
        }"#;
    let preload = scene.library("own.so", code, &[]);
    let count = || std::fs::read(scene.path("preloaded")).unwrap().len();
    let run = |step| {
        said_by(
            scene
                .host(&[])
                .env("LD_PRELOAD", &preload)
                .arg(guest())
                .arg(step),
        )
    };
    assert_eq!(run("build"), "build: ok\n");
    assert_eq!(count(), 3);
    assert_eq!(run("check"), CHECKED);
}

fn the_library_stays_loaded_for_its_pools_thread() {
    let scene = Scene::new();
    let mut host = scene.host(&[]);
    host.arg(guest()).args(["build", "unload"]);
    let said = said_by(host.arg(guest()).arg("crash"));
    assert_eq!(said, "build: ok\ncrash: ok\n");
}

/// It takes longer than a loader may, and is no failed preload.
#[cfg(target_os = "linux")]
fn a_constructor_may_be_slow_and_may_print() {
    let scene = Scene::new();
    let code = r#"
        #include <stdlib.h>
        #include <unistd.h>
        __attribute__((constructor)) static void load(void) {
            if (getenv("LD_PRELOAD") && write(1, "loading", 7) == 7) sleep(6);
        }"#;
    let slow = scene.library("slow.so", code, &[]);
    let mut host = scene.host(&["-Wl,--no-as-needed", slow.to_str().unwrap()]);
    assert_eq!(said_by(host.arg(guest()).arg("build")), "build: ok\n");
}

pub fn cases() -> Vec<Case> {
    cases![
        #[cfg(target_os = "linux")]
        a_constructor_may_be_slow_and_may_print,
        a_pool_works_and_main_runs_once,
        the_host_may_have_closed_its_streams,
        the_host_may_be_linked_with_the_library,
        a_relative_path_will_do_and_the_library_may_move,
        #[cfg(target_os = "linux")]
        the_path_may_have_what_a_list_of_preloads_cannot,
        each_of_two_libraries_has_its_own_workers,
        #[cfg(target_os = "linux")]
        the_users_own_preload_is_kept,
        the_library_stays_loaded_for_its_pools_thread,
    ]
}
