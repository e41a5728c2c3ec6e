//! What several modules of tests need.

use multi_run::Context;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;
use std::{error, fmt};

pub const MS: Duration = Duration::from_millis(1);
/// A signal that comes this long after the first is a second one.
pub const AFTER_COPIES: Duration = Duration::from_millis(600);

#[derive(Debug, PartialEq)]
pub struct Code(pub usize);

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "code {}", self.0)
    }
}

impl error::Error for Code {}

pub fn fail(code: usize) -> anyhow::Result<()> {
    Err(Code(code).into())
}

/// A task that gives up when its context ends.
pub fn until_cancelled(ctx: &Context) -> anyhow::Result<()> {
    Ok(ctx.sleep(Duration::MAX)?)
}

pub fn cancelled() -> Context {
    let context = Context::new();
    context.cancel();
    context
}

/// Signals this process, or one that it started and has not reaped.
pub fn send(pid: u32, signal: Signal) {
    assert!(pid > 1);
    kill(Pid::from_raw(pid.cast_signed()), signal).unwrap();
}

/// A helper program and what it prints.
pub struct Running {
    pub child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { child, lines }
    }

    /// The rest of the next line that begins with `prefix`.
    pub fn line_after(&mut self, prefix: &str) -> String {
        let rest = |line: String| line.strip_prefix(prefix).map(str::to_owned);
        let found = self.lines.by_ref().map(Result::unwrap).find_map(rest);
        found.unwrap_or_else(|| panic!("the program never printed {prefix:?}"))
    }
}
