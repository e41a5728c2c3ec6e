//! Scripts that tell the test how far they have come.

use multi_run::{Cancelled, Context, RunCommand};
use multi_testkit::eventually;
use nix::errno::Errno;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use std::error::Error;
use std::path::Path;
use std::process::Command;
use std::{env, fs, io, thread};
use tempfile::TempDir;

/// In `script`, `note NAME PID` makes a file that [`noted`] waits for.
pub fn sh(script: &str) -> Command {
    let note = r#"note() { echo "$2" > "$1"; }"#;
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{note}; {script}")]);
    command
}

/// Moves this process to a new directory, for notes.
pub fn enter_temp_dir() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    env::set_current_dir(&dir).unwrap();
    dir
}

pub fn is_noted(name: &str) -> bool {
    Path::new(name).exists()
}

pub fn noted(name: &str) -> Pid {
    let read = || {
        fs::read_to_string(name)
            .ok()?
            .strip_suffix('\n')?
            .parse()
            .ok()
    };
    eventually(name, || read().is_some());
    Pid::from_raw(read().unwrap())
}

/// The first letter of its state, if it exists.
pub fn state(pid: Pid) -> Option<char> {
    if cfg!(target_os = "linux") {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        return stat.rsplit_once(") ")?.1.chars().next();
    }
    let ps = Command::new("ps")
        .args(["-o", "stat=", "-p", &pid.to_string()])
        .output();
    ps.unwrap().stdout.first().map(|&letter| letter.into())
}

pub fn has_ended(pid: Pid) -> bool {
    matches!(state(pid), None | Some('Z'))
}

#[track_caller]
pub fn assert_ends(name: &str) {
    let pid = noted(name);
    eventually(&format!("{name} ends"), || has_ended(pid));
}

#[track_caller]
pub fn assert_no_children() {
    assert_eq!(
        waitpid(None, Some(WaitPidFlag::WNOHANG)),
        Err(Errno::ECHILD)
    );
}

#[track_caller]
pub fn assert_cancelled(error: &io::Error) {
    assert!(
        error.source().is_some_and(|it| it.is::<Cancelled>()),
        "{error:?}"
    );
}

/// Runs `call`, and cancels it once `ready` has returned.
#[track_caller]
pub fn cancel_call<T>(call: impl FnOnce(&Context) -> io::Result<T>, ready: impl FnOnce() + Send) {
    let ctx = Context::new();
    let result = thread::scope(|s| {
        s.spawn(|| {
            ready();
            ctx.cancel();
        });
        call(&ctx)
    });
    assert_cancelled(&result.err().expect("the command was cut short"));
}

/// Captures `script`, and cancels it once it has noted `ready`.
#[track_caller]
pub fn cancel_script(script: &str) {
    cancel_call(|ctx| sh(script).output_until(ctx), || _ = noted("ready"));
}
