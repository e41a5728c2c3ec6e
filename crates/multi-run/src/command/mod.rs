//! Subprocesses that stop with a context.

mod child;
mod sys;
mod wait;

use child::Child;
use multi_core::{Cancelled, Context};
use multi_runtime::worker_group;
use nix::unistd::getpgrp;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Output, Stdio};
use std::time::Duration;
use wait::{CancelPipe, Pipe};

/// Runs a [`Command`] until it ends, or a [`Context`] does.
///
/// When the context ends, the command's process group gets SIGTERM, and what is left of it half a
/// second later gets SIGKILL. The command is always reaped. Both methods work in a task on any
/// backend, and the process can still fork afterwards.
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
/// # Process groups
///
/// The command leads a process group of its own, so:
///
/// - It gets no Ctrl-C. Run it under [`shutdown_signal`](crate::shutdown_signal).
/// - It cannot read the terminal: the OS stops it until the context ends. Use [`Command::status`]
///   for an editor or a password prompt.
/// - It outlives a task whose process is killed, as by a crash or a `grace` under half a second.
///   Set `kill_descendants`.
///
/// In a worker under `kill_descendants` the command stays in the worker's group instead. The two
/// signals then go to the command alone, and its descendants end when the worker does.
///
/// # What changes in the `Command`
///
/// A `Command` cannot be copied, nor a setting taken back. So it keeps the
/// [`process_group`](CommandExt::process_group) described above, in place of any earlier one, and
/// the streams that `output_until` sets. It can be run again with the same method. For any other,
/// make a new one.
///
/// # Limits
///
/// - A descendant that leaves the process group gets no signal, and is not waited for once the
///   context has ended.
/// - A command that this process may not signal, as under `sudo`, is waited for however long it
///   takes.
/// - If the program ignores SIGCHLD or reaps every child, the exit status is lost, which is an
///   error as it is for [`Command::status`]. A running command still stops with the context. The
///   group of one that has been reaped is signalled only where its id cannot be mistaken: on Linux
///   6.9 and later, unless it was reaped in the instant after its start.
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
    ///   otherwise `Other`. A context that has already ended starts nothing.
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

    let cancel = CancelPipe::new(context).map_err(|error| failed("start", error))?;
    // Unlike `check`, this notices the deadline of a context that a fork has copied.
    context
        .sleep(Duration::ZERO)
        .map_err(|it| stopped("not started", it))?;

    command.process_group(match worker_group::is_member() {
        true => getpgrp().as_raw(),
        false => 0,
    });
    let mut process = command.spawn().map_err(|error| failed("start", error))?;
    drop(process.stdin.take());
    let mut pipes = [
        Pipe::new(process.stdout.take(), capture),
        Pipe::new(process.stderr.take(), capture),
    ];
    let mut child = Child::new(process);

    let ended = wait::until_end(&mut child, &mut pipes, context, &cancel);
    if let Err(cancelled) = ended.map_err(|error| failed("wait for", error))? {
        wait::stop(child, &mut pipes);
        return Err(stopped("stopped", cancelled));
    }
    let status = child
        .reap()
        .map_err(|error| failed("get the exit status of", error))?;
    let [stdout, stderr] = pipes.map(Pipe::into_bytes);
    Ok(Output {
        status,
        stdout,
        stderr,
    })
}
