//! Subprocesses that stop with a context.

mod wait;

use multi_core::{Cancelled, Context};
use multi_os::descendants::Mark;
use multi_os::{Child, ClosedStreams};
use std::io;
use std::process::{Command, ExitStatus, Output, Stdio};
use wait::{CancelPipe, Pipe};

const STATUS_LOST: &str = "this program ignores SIGCHLD or reaps every child; \
    leave SIGCHLD at its default, and wait for children by pid";

/// Runs a [`Command`] until it ends, or a [`Context`] does.
///
/// When the context ends, the command and its descendants get SIGTERM, and what is left of them
/// half a second later gets SIGKILL. Both methods work in a task on any backend, and the process
/// can still fork afterwards.
///
/// The command stays in the caller's process group, as with [`Command::status`]. So it gets the
/// terminal's Ctrl-C, Ctrl-Z and hang-up, and can ask for a password.
///
/// ```
/// use multi_run::{Context, RunCommand};
/// use std::{io, process::Command, time::Duration};
///
/// let ctx = Context::new();
/// assert_eq!(Command::new("echo").arg("hi").output_until(&ctx)?.stdout, b"hi\n");
///
/// let ctx = ctx.with_timeout(Duration::from_millis(10));
/// let error = Command::new("sleep").arg("60").status_until(&ctx).unwrap_err();
/// assert_eq!(error.kind(), io::ErrorKind::TimedOut);
/// # io::Result::Ok(())
/// ```
///
/// A Ctrl-C may end the command before it ends the context. So a call waits up to a quarter of a second for
/// its context if the command has died of SIGINT, SIGTERM or SIGHUP, or has exited with a shell's code for
/// one, or if `shutdown_signal` or a worker has just had one. A command that handles the signal and exits
/// before the program has noticed keeps its own status.
///
/// A command that ends by itself leaves its descendants alone. It is killed if the process task that runs
/// it crashes or is killed.
///
/// A call holds up to five descriptors. It sleeps on a pidfd on Linux, and on a kqueue on macOS. Where the
/// OS refuses those, it looks for the exit at least every 50 ms.
///
/// # What changes in the `Command`
///
/// A `Command` cannot be copied, nor a setting taken back. So it keeps the streams that
/// `output_until` sets, and the variable `MULTI_ANCESTORS`, by which its descendants are found even
/// after `env_clear`. It can be run again with the same method. For any other, make a new one.
///
/// # Limits
///
/// - A command that this process may not signal, as under `sudo`, goes on. The call fails with
///   `PermissionDenied`, and a thread reaps the command when it ends.
/// - If the program ignores SIGCHLD or reaps every child, the exit status may be lost, which is an
///   error as it is for [`Command::status`]. Linux 6.15 and later keep the status of all but the
///   quickest commands. A running command still stops with the context.
/// - On macOS, a descendant escapes if its parent has gone and its environment does not show that
///   variable.
pub trait RunCommand: sealed::Sealed {
    /// As [`Command::output`]: blocks until the command has exited and its output has ended, also
    /// where a descendant holds that open.
    ///
    /// Standard output and error are always piped. Standard input is empty unless it was set.
    ///
    /// # Errors
    ///
    /// As [`status_until`](Self::status_until). What the command had printed is dropped.
    fn output_until(&mut self, context: &Context) -> io::Result<Output>;

    /// As [`Command::status`]: blocks until the command has exited. What it writes to a stream that
    /// is set to [`Stdio::piped`] is discarded.
    ///
    /// # Errors
    ///
    /// - The context ended first. The error's source is a [`Cancelled`], so a task that returns it
    ///   has given up. Its kind is [`TimedOut`](io::ErrorKind::TimedOut) for a deadline, and
    ///   otherwise `Other`. A context that has already ended starts nothing. A signal such as
    ///   Ctrl-C that ends both the command and the context counts as this too.
    /// - The OS would not start the command or wait for it. The error has the OS's kind.
    ///
    /// An exit status other than success is not an error.
    fn status_until(&mut self, context: &Context) -> io::Result<ExitStatus>;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for std::process::Command {}
}

impl RunCommand for Command {
    fn output_until(&mut self, context: &Context) -> io::Result<Output> {
        if has_default_stdin(self) {
            self.stdin(Stdio::null());
        }
        self.stdout(Stdio::piped()).stderr(Stdio::piped());
        run(self, context, true)
    }

    fn status_until(&mut self, context: &Context) -> io::Result<ExitStatus> {
        run(self, context, false).map(|output| output.status)
    }
}

/// `spawn` inherits standard input where `output` does not, and only `Debug` shows whether it was
/// set. Should that format change, the answer is no, so that a user's setting is never replaced.
fn has_default_stdin(command: &Command) -> bool {
    let shows_stdin = |command: &Command| format!("{command:#?}").contains("\n    stdin: ");
    !shows_stdin(command) && shows_stdin(Command::new("").stdin(Stdio::null()))
}

fn run(command: &mut Command, context: &Context, capture: bool) -> io::Result<Output> {
    let program = command.get_program().to_owned();
    let failed = |verb: &str, error: io::Error| {
        io::Error::new(error.kind(), format!("cannot {verb} {program:?}: {error}"))
    };
    let stopped = |how: &str, cancelled: Cancelled| {
        let kind = match cancelled.reason().is_deadline() {
            true => io::ErrorKind::TimedOut,
            // Not `Interrupted`, which asks callers to try again.
            false => io::ErrorKind::Other,
        };
        // An `io::Error` hides the error that it holds from the chain, but not that one's source.
        io::Error::new(
            kind,
            anyhow::Error::new(cancelled).context(format!("{program:?} was {how}")),
        )
    };

    let streams = ClosedStreams::hold();
    let cancel = CancelPipe::new(context).map_err(|error| failed("start", error))?;
    context.check().map_err(|it| stopped("not started", it))?;

    let mark = Mark::for_child();
    command.env(Mark::VARIABLE, mark.variable());
    let mut process = command.spawn().map_err(|error| failed("start", error))?;
    let stdin = process.stdin.take();
    let stdout = Pipe::new(process.stdout.take(), capture);
    let stderr = Pipe::new(process.stderr.take(), capture);
    let mut child = Child::adopt_command(process);
    if child.try_reap().is_none() {
        // Unlike the variable, the limit outlasts a cleared environment.
        mark.set_limit(child.pid());
    }
    let mut pipes = [stdout, stderr];
    drop((stdin, streams));

    match wait::until_end(&mut child, &mut pipes, context, &cancel) {
        Ok(Ok(())) => {}
        Ok(Err(cancelled)) => {
            return Err(match wait::stop(child, mark, &mut pipes) {
                Ok(()) => stopped("stopped", cancelled),
                // A failure of its own, which must not count as giving up.
                Err(error) => failed("stop the still running", error.into()),
            });
        }
        Err(error) => {
            let _ = wait::stop(child, mark, &mut pipes);
            return Err(failed("wait for", error));
        }
    }
    let status = child
        .wait()
        .ok_or_else(|| failed("get the exit status of", io::Error::other(STATUS_LOST)))?;
    let [stdout, stderr] = pipes.map(Pipe::into_bytes);
    Ok(Output {
        status,
        stdout,
        stderr,
    })
}
