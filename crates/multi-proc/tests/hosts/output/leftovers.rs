//! Output that outlives its worker or the program.

use super::{Log, Redirection};
use crate::host::wait_for_go;
use crate::support::{BRIEF, announce, assert_no_children, wait_for_pid};
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_proc::{PoolBuilder, SharedBytes};
use multi_testkit::{Case, Suite, cases, eventually, program, program_args};
use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};
use std::time::Duration;

/// It prints once it is told to, and then says that it has survived that.
const SCRIPT: &str = "for n in $(seq 4000); do [ -e go ] && break; sleep 0.01; done
    echo late && echo later >&2 && touch survived";

fn leave_a_shell(_: &Context, dir: PathBuf) -> anyhow::Result<()> {
    Command::new("sh")
        .args(["-c", SCRIPT])
        .current_dir(dir)
        .spawn()?;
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

fn the_relay_holds_none_of_the_programs_other_descriptors() {
    let (dir, log) = (tempfile::tempdir().unwrap(), Log::new());
    let _redirection = Redirection::of_both(&log.0, &log.0);
    // As C code opens them, without close-on-exec.
    let (reader, writer) = nix::unistd::pipe().unwrap();
    multi_proc::isolate(dir.path().to_owned(), leave_a_shell).unwrap();
    drop(writer);
    assert_eq!(nix::unistd::read(reader, &mut [0]), Ok(0));
    assert_eq!(log.text(), "early\n");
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

/// The same through a shell that has ended, so that no child of the worker's is left.
fn leave_an_orphan(_: &Context, dir: PathBuf) -> anyhow::Result<()> {
    let script = format!("({SCRIPT}) & echo early");
    Command::new("sh")
        .args(["-c", &script])
        .current_dir(dir)
        .status()?;
    Ok(())
}

fn leave_a_shell_and_end() {
    let [dir, place, end] = program_args().try_into().unwrap();
    let (ctx, dir, builder) = (
        Context::new(),
        PathBuf::from(dir),
        Pool::builder().workers(1),
    );
    let call = |builder: PoolBuilder, task| {
        let pool = builder.build().unwrap();
        // The shell is not the worker's first child.
        pool.call(&ctx, (), |_, ()| Ok(Command::new("true").spawn()?.id()))
            .unwrap();
        pool.call(&ctx, dir.clone(), task).unwrap();
        std::mem::forget(pool);
    };
    match &*place {
        "fork" => Processes::new()
            .map([dir], leave_a_shell)
            .remove(0)
            .unwrap(),
        "call" => call(builder, leave_a_shell),
        "orphan" => call(builder, leave_an_orphan),
        "fork_each_call" => call(builder.fork_each_call(), leave_an_orphan),
        _ => std::mem::forget(
            builder
                .build_with(dir, |it| leave_a_shell(&Context::new(), it))
                .unwrap(),
        ),
    }
    if end == "is killed" {
        crate::support::signal(process::id(), libc::SIGKILL);
    }
}

fn a_process_prints_after_the_program_has_ended() {
    let places = ["fork", "call", "orphan", "fork_each_call", "state"];
    for how in places
        .into_iter()
        .flat_map(|it| [[it, "returns"], [it, "is killed"]])
    {
        let dir = tempfile::tempdir().unwrap();
        let mut command = program("leave_a_shell_and_end");
        command
            .arg(dir.path())
            .args(how)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut host = command.spawn().unwrap();
        assert_eq!(host.wait().unwrap().success(), how[1] == "returns");
        go_and_survive(dir.path());
        // Both end, so no relay is left.
        let output = host.wait_with_output().unwrap();
        assert_eq!(
            [output.stdout, output.stderr],
            [&b"early\nlate\n"[..], b"later\n"],
            "{how:?}"
        );
    }
}

fn tasks_that_run_commands_keep_their_order_their_values_and_their_own_redirection() {
    let (output, errors, own) = (Log::new(), Log::new(), Log::new());
    let redirection = Redirection::of_both(&output.0, &errors.0);
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let task = |_: &Context, n: u8| {
        print!("{n} ");
        io::stdout().flush()?;
        Command::new("sh")
            .args(["-c", "echo out; echo error >&2"])
            .status()?;
        // Its parts and its descriptor are on their way as the pipes change.
        Ok((
            vec![u32::from(n); 100_000],
            SharedBytes::from_slice(&[n; 100_000])?,
        ))
    };
    let values = pool.map(&ctx, 0..50, task);
    let redirected = pool.call(&ctx, own.1.path().join("log"), |_, path| {
        Ok(nix::unistd::dup2_stdout(fs::File::create(path)?)?)
    });
    let last = pool.map(&ctx, [50, 51], task);
    drop(redirection);
    redirected.unwrap();
    for (n, value) in values.into_iter().chain(last).enumerate() {
        let (numbers, bytes) = value.unwrap();
        assert!(numbers == [n as u32; 100_000] && *bytes == [n as u8; 100_000]);
    }
    assert_eq!(
        output.text(),
        String::from_iter((0..50).map(|n| format!("{n} out\n")))
    );
    assert_eq!(
        [errors.text(), own.text()],
        ["error\n".repeat(52), "50 out\n51 out\n".into()]
    );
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
        the_relay_holds_none_of_the_programs_other_descriptors,
        with_no_cat_it_prints_for_as_long_as_the_program_runs,
        a_process_prints_after_the_program_has_ended,
        tasks_that_run_commands_keep_their_order_their_values_and_their_own_redirection,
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
