//! What cannot be enforced is an error of `build`.

use crate::denials::start_early_thread;
use crate::support::{assert_no_children, assert_says};
use crate::ways::{LANDLOCK, ROOT, Way, each_way, hide, needing, not_as_root};
use multi_proc::{ErrorKind, PoolBuilder, Sandbox};
use multi_testkit::{Case, cases};

pub fn cases() -> Vec<Case> {
    let mut all = each_way![a_path_needs_landlock, any_sandbox_needs_seccomp];
    all.extend(cases![
        a_path_must_exist_and_a_number_must_be_a_calls,
        a_state_that_could_signal_needs_landlocks_scope,
        a_thread_that_has_ended_is_not_in_the_way,
    ]);
    all.extend(needing(
        LANDLOCK,
        cases![
            a_call_that_could_empty_any_file_needs_abi_3,
            what_the_next_worker_loads_cannot_be_written
        ],
    ));
    all.extend(needing(ROOT, cases![a_thread_with_capabilities_is_named]));
    all.extend(needing(LANDLOCK, cases![so_is_one_that_landlock_cannot_bind]).map(not_as_root));
    all
}

#[track_caller]
fn assert_refused(builder: PoolBuilder, words: &[&str]) {
    let error = builder.build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotStarted);
    words.iter().for_each(|it| assert_says(&error, it));
    assert_no_children();
}

fn a_path_needs_landlock(way: Way) {
    hide(libc::SYS_landlock_create_ruleset);
    let folder = tempfile::tempdir().unwrap();
    for sandbox in [
        Sandbox::new().read(&folder),
        Sandbox::new().write(&folder),
        Sandbox::new().allow_syscall(libc::SYS_openat),
    ] {
        assert_refused(way.plain().sandbox(sandbox), &["needs Landlock"]);
    }
}

fn any_sandbox_needs_seccomp(way: Way) {
    hide(libc::SYS_seccomp);
    assert_refused(way.confined(), &["needs a seccomp filter"]);
}

fn a_path_must_exist_and_a_number_must_be_a_calls() {
    let folder = tempfile::tempdir().unwrap();
    let with = |sandbox| Way::Worker.plain().sandbox(sandbox);
    let missing = Sandbox::new().read(folder.path().join("missing"));
    assert_refused(with(missing), &["cannot grant", "missing", "No such file"]);
    for number in [-1, 1 << 30, i64::MAX] {
        assert_refused(
            with(Sandbox::new().allow_syscall(number)),
            &["names no system call"],
        );
    }
}

fn a_state_that_could_signal_needs_landlocks_scope() {
    let builder = Way::Fork
        .plain()
        .sandbox(Sandbox::new().as_with_landlock(5));
    assert_says(&builder.build_with((), Ok).unwrap_err(), "ABI 6");
}

fn a_thread_that_has_ended_is_not_in_the_way() {
    let builder = Way::Worker
        .confined()
        .on_start(|| std::thread::spawn(|| Ok(())).join().unwrap());
    (0..20).for_each(|_| drop(builder.clone().build().unwrap()));
}

fn a_thread_with_capabilities_is_named() {
    let builder = Way::Worker.confined().on_start(start_early_thread);
    assert_refused(builder, &["\"early bird\"", "capabilities"]);
}

fn so_is_one_that_landlock_cannot_bind() {
    let folder = tempfile::tempdir().unwrap();
    let builder = Way::Worker
        .plain()
        .sandbox(Sandbox::new().read(&folder).as_with_landlock(7));
    assert_refused(
        builder.on_start(start_early_thread),
        &["\"early bird\"", "ABI 8"],
    );
}

fn a_call_that_could_empty_any_file_needs_abi_3() {
    for call in [libc::SYS_openat, libc::SYS_openat2, libc::SYS_truncate] {
        let sandbox = Sandbox::new().allow_syscall(call).as_with_landlock(2);
        assert_refused(Way::Worker.plain().sandbox(sandbox), &["ABI 3"]);
    }
}

fn what_the_next_worker_loads_cannot_be_written() {
    let (folder, program) = (
        tempfile::tempdir().unwrap(),
        std::env::current_exe().unwrap(),
    );
    let writing = |path: &std::path::Path| Way::Worker.plain().sandbox(Sandbox::new().write(path));
    assert_refused(
        writing(program.parent().unwrap()),
        &["before it is confined"],
    );
    let searched = writing(folder.path()).env("LD_LIBRARY_PATH", folder.path().join("not yet/lib"));
    assert_refused(searched, &["not yet/lib"]);
    writing(folder.path()).build().unwrap();
}
