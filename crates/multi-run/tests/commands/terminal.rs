//! Commands on a real terminal, in a job that a small shell has put in the foreground.

use crate::support::*;
use multi_proc::{Pool, Processes};
use multi_run::prelude::*;
use multi_run::{RunCommand, Signal};
use multi_testkit::{Case, cases, eventually, program, program_args};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::pty::openpty;
use nix::sys::signal::{self, SIGCONT, SIGHUP, SIGINT, SIGTSTP, SigHandler};
use nix::unistd::{Pid, alarm, setsid, tcsetpgrp};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Stdio};

pub fn all() -> Vec<Case> {
    cases![
        a_command_can_ask_for_a_password,
        ctrl_c_ends_the_command_with_the_program,
        ctrl_c_that_ends_the_context_too_counts_as_giving_up,
        ctrl_z_stops_the_command_until_the_job_goes_on,
        a_hang_up_ends_the_command,
    ]
}

/// Leads the session of its standard input, and runs [`job`] with its own arguments.
pub fn shell() -> anyhow::Result<()> {
    // The watchdog does not reach another session.
    alarm::set(60);
    setsid()?;
    // SAFETY: this request takes no pointer.
    assert_eq!(unsafe { libc::ioctl(0, libc::TIOCSCTTY as _, 0) }, 0);
    for signal in [SIGHUP, SIGINT, SIGTSTP] {
        // SAFETY: the default action runs no code. The tests may have been started with it ignored.
        unsafe { signal::signal(signal, SigHandler::SigDfl) }?;
    }
    let mut command = program("job");
    command
        .args(program_args())
        .process_group(0)
        .stdin(Stdio::piped());
    let mut job = command.spawn()?;
    tcsetpgrp(io::stdin(), Pid::from_raw(job.id().cast_signed()))?;
    fs::write("job", format!("{}\n", job.id()))?;
    // This closes its input, which lets it begin.
    Ok(fs::write("signal", format!("{:?}", job.wait()?.signal()))?)
}

fn run(ctx: &Context, script: String) -> anyhow::Result<Option<i32>> {
    Ok(sh(&script).status_until(ctx)?.code())
}

/// Runs a script where its first argument says, and leaves the outcome in a file.
pub fn job() -> anyhow::Result<()> {
    alarm::set(60);
    io::read_to_string(io::stdin())?;
    let [place, script] = program_args().try_into().unwrap();
    let ctx = match &*place {
        "plain" => Context::new(),
        _ => shutdown_signal()?,
    };
    let result = match &*place {
        "pool" => Pool::new(1)?.call(&ctx, script, run).map_err(Into::into),
        "fork" => (Processes::new().parent(&ctx).map([script], run).remove(0)).map_err(Into::into),
        _ => (multi_thread::Threads::new()
            .parent(&ctx)
            .map([script], run)
            .remove(0))
        .map_err(anyhow::Error::from),
    };
    let kind = |error: anyhow::Error| error.downcast::<multi_run::TaskError>().unwrap().kind();
    let cause = ctx
        .cause()
        .and_then(|it| it.downcast_ref::<Signal>().copied());
    Ok(fs::write(
        "outcome",
        format!("{:?} {cause:?}", result.map_err(kind)),
    )?)
}

struct Terminal {
    keys: File,
    shell: Child,
    _dir: tempfile::TempDir,
}

impl Terminal {
    /// Blocks until `script` has noted `ready`.
    fn run(place: &str, script: &str) -> Self {
        let (_dir, pty) = (enter_temp_dir(), openpty(None, None).unwrap());
        for fd in [&pty.master, &pty.slave] {
            fcntl(fd, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        }
        let shell = program("shell")
            .args([place, script])
            .stdin(pty.slave)
            .spawn()
            .unwrap();
        noted("ready");
        Self {
            keys: pty.master.into(),
            shell,
            _dir,
        }
    }

    fn press(&self, keys: &str) {
        (&self.keys).write_all(keys.as_bytes()).unwrap();
    }

    /// What the job or the shell has left in the file `name`, once they have ended.
    fn finish(&mut self, name: &str) -> String {
        self.shell.wait().unwrap();
        fs::read_to_string(name).unwrap()
    }
}

const PLACES: [&str; 3] = ["threads", "fork", "pool"];
const PROMPT: &str =
    r#"stty -echo < /dev/tty; note ready $$; read word < /dev/tty; [ "$word" = secret ]"#;
const SLEEP: &str = "note ready $$; exec sleep 60";

fn a_command_can_ask_for_a_password() {
    for place in PLACES {
        let mut terminal = Terminal::run(place, PROMPT);
        terminal.press("secret\n");
        assert_eq!(terminal.finish("outcome"), "Ok(Some(0)) None");
    }
}

fn ctrl_c_ends_the_command_with_the_program() {
    let mut terminal = Terminal::run("plain", "note ready $$; read line < /dev/tty");
    terminal.press("\x03");
    assert_eq!(terminal.finish("signal"), "Some(2)");
    assert_ends("ready");
}

fn ctrl_c_that_ends_the_context_too_counts_as_giving_up() {
    let handles_it = "trap 'exit 130' INT; sleep 60 & note ready $!; wait";
    for (place, script) in PLACES
        .into_iter()
        .flat_map(|it| [(it, SLEEP), (it, handles_it)])
    {
        let mut terminal = Terminal::run(place, script);
        terminal.press("\x03");
        assert_eq!(
            terminal.finish("outcome"),
            "Err(Cancelled) Some(Interrupt)",
            "{place}: {script}"
        );
        assert!(has_ended(noted("ready")));
    }
}

fn ctrl_z_stops_the_command_until_the_job_goes_on() {
    for place in PLACES {
        let mut terminal = Terminal::run(place, PROMPT);
        terminal.press("\x1a");
        let has_stopped = |name| state(noted(name)) == Some('T');
        eventually("both stop", || has_stopped("ready") && has_stopped("job"));
        // The shell has not reaped the job, whose group this is.
        signal::killpg(noted("job"), SIGCONT).unwrap();
        terminal.press("secret\n");
        assert_eq!(terminal.finish("outcome"), "Ok(Some(0)) None");
    }
}

fn a_hang_up_ends_the_command() {
    for place in PLACES {
        let Terminal {
            keys,
            mut shell,
            _dir,
        } = Terminal::run(place, SLEEP);
        drop(keys);
        assert_eq!(shell.wait().unwrap().signal(), Some(libc::SIGHUP));
        ["job", "ready"].into_iter().for_each(assert_ends);
    }
}
