//! Commands that end by themselves, or never start.

use crate::support::*;
use multi_run::{Context, RunCommand};
use multi_testkit::{Case, cases, program};
use nix::sys::signal::{SIGKILL, kill};
use nix::unistd::getpgid;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::Duration;

pub fn all() -> Vec<Case> {
    cases![
        output_and_status_are_the_commands_own,
        both_pipes_are_read_however_full,
        output_lasts_until_a_descendant_closes_it,
        status_waits_for_no_descendant_and_kills_none,
        input_is_empty_unless_it_was_set,
        a_command_can_be_run_again,
        a_missing_program_is_named,
        a_context_that_has_ended_starts_nothing,
        the_example_runs_every_command,
        the_example_stops_at_the_first_failure,
    ]
}

fn output_and_status_are_the_commands_own() -> io::Result<()> {
    let ctx = Context::new();
    let output = sh("echo a; echo b >&2; exit 3")
        .stdout(Stdio::null())
        .output_until(&ctx)?;
    assert_eq!(
        (&*output.stdout, &*output.stderr),
        (&b"a\n"[..], &b"b\n"[..])
    );
    assert_eq!(output.status.code(), Some(3));
    assert_eq!(sh("kill -9 $$").status_until(&ctx)?.signal(), Some(9));
    #[cfg(target_os = "linux")]
    assert!(sh("kill -40 $$").status_until(&ctx)?.signal() >= Some(32));
    assert_no_children();
    Ok(())
}

const FLOOD: &str = "head -c 1000000 /dev/zero >&2; head -c 2000000 /dev/zero";

fn both_pipes_are_read_however_full() -> io::Result<()> {
    let output = sh(FLOOD).output_until(&Context::new())?;
    assert_eq!(
        (output.stdout.len(), output.stderr.len()),
        (2_000_000, 1_000_000)
    );
    Ok(())
}

fn output_lasts_until_a_descendant_closes_it() -> io::Result<()> {
    let output = sh("(sleep 0.1; echo late) &").output_until(&Context::new())?;
    assert_eq!(output.stdout, b"late\n");
    Ok(())
}

fn status_waits_for_no_descendant_and_kills_none() -> anyhow::Result<()> {
    let _dir = enter_temp_dir();
    let script = "(until [ -e go ]; do sleep 0.01; done; note lived $$; exec sleep 60) & \
                  note daemon $!";
    sh(script)
        .stdout(Stdio::piped())
        .status_until(&Context::new())?;
    fs::write("go", "")?;
    noted("lived");
    assert_eq!(getpgid(Some(noted("daemon")))?, getpgid(None)?);
    Ok(kill(noted("daemon"), SIGKILL)?)
}

/// Shows what commands read, in a program whose own input is not empty.
pub fn cat() -> io::Result<()> {
    let (ctx, cat) = (Context::new(), || Command::new("cat"));
    assert_eq!(cat().output_until(&ctx)?.stdout, b"");
    assert_eq!(cat().stdin(Stdio::piped()).output_until(&ctx)?.stdout, b"");
    assert_eq!(
        cat().stdin(File::open("input")?).output_until(&ctx)?.stdout,
        b"text"
    );
    cat().status_until(&ctx).map(drop)
}

fn input_is_empty_unless_it_was_set() -> io::Result<()> {
    let _dir = enter_temp_dir();
    fs::write("input", "text")?;
    let output = program("cat").stdin(File::open("input")?).output()?;
    assert_eq!(output.stdout, b"text", "{output:?}");
    Ok(())
}

fn a_command_can_be_run_again() -> io::Result<()> {
    let (ctx, mut command) = (Context::new(), sh(FLOOD));
    assert!(command.output_until(&ctx)? == command.output_until(&ctx)?);
    assert!(command.status_until(&ctx)?.success());
    Ok(())
}

fn a_missing_program_is_named() {
    let error = Command::new("/no/such")
        .status_until(&Context::new())
        .unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::NotFound);
    assert!(
        error
            .to_string()
            .starts_with("cannot start \"/no/such\": No such file")
    );
}

fn a_context_that_has_ended_starts_nothing() {
    let ctx = Context::new().with_timeout(Duration::ZERO);
    // Any try to start it would give `NotFound`.
    let mut command = Command::new("/no/such");
    for error in [
        command.output_until(&ctx).unwrap_err(),
        command.status_until(&ctx).unwrap_err(),
    ] {
        assert_cancelled(&error);
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
    }
}

fn the_example_runs_every_command() -> io::Result<()> {
    let output = program("example").args(["echo a"; 5]).output()?;
    assert!(output.status.success(), "{output:?}");
    assert_eq!(output.stdout, b"a\n".repeat(5));
    Ok(())
}

fn the_example_stops_at_the_first_failure() -> io::Result<()> {
    let _dir = enter_temp_dir();
    let fails = "until [ -s slow ]; do sleep 0.01; done; exit 3";
    let lines = ["echo $$ > slow; exec sleep 60", fails, "touch third"];
    let output = program("example").args(lines).output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        errors.contains(&format!("task 1 {fails:?}: exit status: 3")),
        "{errors}"
    );
    assert!(!output.status.success() && !is_noted("third"));
    assert_eq!(state(noted("slow")), None);
    Ok(())
}
