//! Output that outlives its worker or the program.

use super::{Log, Redirection};
use crate::host::wait_for_go;
use crate::support::{BRIEF, announce, assert_no_children, wait_for_pid};
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_testkit::{Case, Suite, cases, eventually, program, program_args};
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};
use std::time::Duration;

/// Leaves a shell that prints once it is told to, and then says that it has survived that.
fn leave_a_shell(_: &Context, dir: PathBuf) -> anyhow::Result<()> {
    let script = "for n in $(seq 4000); do [ -e go ] && break; sleep 0.01; done
        echo late && echo later >&2 && touch survived";
    let mut shell = Command::new("sh");
    shell.args(["-c", script]).current_dir(dir).spawn()?;
    println!("early");
    Ok(())
}

fn go_and_survive(dir: &Path) {
    fs::write(dir.join("go"), "").unwrap();
    eventually("the shell has printed", || dir.join("survived").exists());
}

fn a_process_prints_after_its_worker_has_gone(way: Way) {
    let (dir, log) = (tempfile::tempdir().unwrap(), Log::new());
    let redirection = Redirection::of_both(&log.0, &log.0);
    let [result] = way.run([dir.path().to_owned()], leave_a_shell);
    drop(redirection);
    result.unwrap();
    assert_no_children();
    go_and_survive(dir.path());
    eventually("it has come", || log.text() == "early\nlate\nlater\n");
}

fn under_capture_it_prints_unheard_and_unharmed(way: Way) {
    let dir = tempfile::tempdir().unwrap();
    let [result] = way
        .capture_output(10)
        .run([dir.path().to_owned()], leave_a_shell);
    result.unwrap();
    go_and_survive(dir.path());
}

fn with_no_cat_it_prints_for_as_long_as_the_program_runs() {
    let (dir, log) = (tempfile::tempdir().unwrap(), Log::new());
    let _redirection = Redirection::of_both(&log.0, &log.0);
    let path = std::env::var_os("PATH").unwrap();
    // SAFETY: the case has no other thread.
    unsafe { std::env::set_var("PATH", dir.path()) };
    (Pool::builder()
        .env("PATH", path)
        .isolate(dir.path().to_owned(), leave_a_shell))
    .unwrap();
    go_and_survive(dir.path());
    eventually("it has come", || log.text() == "early\nlate\nlater\n");
}

fn leave_a_shell_and_end() {
    let [dir, how] = program_args().try_into().unwrap();
    let (pool, dir) = (Pool::new(2).unwrap(), PathBuf::from(dir));
    match &*how {
        "forks" => Processes::new().map([dir], leave_a_shell).remove(0),
        _ => pool.call(&Context::new(), dir, leave_a_shell),
    }
    .unwrap();
    if how == "exits" {
        process::exit(0);
    }
    drop(pool);
    if how == "aborts" {
        process::abort();
    }
}

fn a_process_prints_after_the_program_has_ended() {
    for how in ["forks", "returns", "exits", "aborts"] {
        let dir = tempfile::tempdir().unwrap();
        let mut command = program("leave_a_shell_and_end");
        command
            .arg(dir.path())
            .arg(how)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut host = command.spawn().unwrap();
        assert_eq!(host.wait().unwrap().success(), how != "aborts");
        go_and_survive(dir.path());
        // Both end, so no relay is left.
        let output = host.wait_with_output().unwrap();
        assert_eq!(
            [output.stdout, output.stderr],
            [&b"early\nlate\n"[..], b"later\n"],
            "{how}"
        );
    }
}

const KILOBYTES: usize = 150;

/// More than its reader's pipe holds, and less than what holds the task back.
fn print_and_end_unread() {
    let [dir] = program_args().try_into().unwrap();
    let (pool, dir) = (
        Pool::builder().workers(1).grace(BRIEF).build().unwrap(),
        PathBuf::from(dir),
    );
    let call = pool.submit(&Context::new(), dir.clone(), |_, dir| {
        (0..KILOBYTES).for_each(|n| println!("{n:999}"));
        announce(&dir.join("task"));
        wait_for_go(&dir);
        Ok(())
    });
    wait_for_pid(&dir.join("task"));
    drop(call);
    pool.shutdown(Duration::MAX).unwrap();
}

fn a_slow_reader_keeps_no_program_from_ending_and_loses_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (mut reader, writer) = io::pipe().unwrap();
    let status = program("print_and_end_unread")
        .arg(dir.path())
        .stdout(writer)
        .status();
    assert!(status.unwrap().success());
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert!(text == String::from_iter((0..KILOBYTES).map(|n| format!("{n:999}\n"))));
}

fn keep_a_state_that_prints() {
    struct State;
    impl Drop for State {
        fn drop(&mut self) {
            println!("dropped");
        }
    }
    let make = |()| {
        println!("made");
        Ok(State)
    };
    let pool = Pool::builder().workers(1).build_with((), make).unwrap();
    println!("built");
    std::mem::forget(pool);
}

fn a_worker_that_leaves_after_the_program_is_heard() {
    let text = crate::host::stdout_of(&mut program("keep_a_state_that_prints"));
    assert_eq!(text, "made\nbuilt\ndropped\n");
}

fn cases() -> Vec<Case> {
    let mut all = each_way![
        a_process_prints_after_its_worker_has_gone,
        under_capture_it_prints_unheard_and_unharmed,
    ];
    all.extend(cases![
        with_no_cat_it_prints_for_as_long_as_the_program_runs,
        a_process_prints_after_the_program_has_ended,
        a_slow_reader_keeps_no_program_from_ending_and_loses_nothing,
        a_worker_that_leaves_after_the_program_is_heard,
    ]);
    all
}

pub fn add(suite: Suite) -> Suite {
    suite
        .module("output::leftovers", cases())
        .program("leave_a_shell_and_end", leave_a_shell_and_end)
        .program("print_and_end_unread", print_and_end_unread)
        .program("keep_a_state_that_prints", keep_a_state_that_prints)
}
