//! `cargo xtask`: builds one of the project's tools in release mode, and runs it.

use std::env;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

const BENCH: &str = "multi-bench";
const CHAOS: &str = "multi-chaos";

const HELP: &str = "\
Usage: cargo xtask TASK [ARGS]

Tasks:
  bench   time the backends, beside the standard library or other crates
  chaos   kill processes at random, and check that nothing hangs or is lost

`cargo xtask TASK --help` lists a task's own flags.
";

fn main() -> ExitCode {
    let mut args = env::args_os().skip(1);
    let task = args.next().unwrap_or_default();
    let args: Vec<OsString> = args.collect();
    let launched = match &*task.to_string_lossy() {
        "bench" => bench(&args),
        "chaos" => launch(CHAOS, &[], &args),
        "-h" | "--help" | "help" => io::stdout()
            .write_all(HELP.as_bytes())
            .map(|()| ExitCode::SUCCESS),
        "" => return misuse("no task given"),
        other => return misuse(&format!("no task is called {other:?}")),
    };
    launched.unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

fn misuse(what: &str) -> ExitCode {
    eprintln!("error: {what}; choose bench or chaos, or see `cargo xtask --help`");
    ExitCode::from(2)
}

/// The suite that the benchmark's arguments choose.
fn suite(args: &[OsString]) -> Option<&str> {
    let mut args = args.iter().map(|arg| arg.to_str().unwrap_or_default());
    let mut suite = None;
    while let Some(arg) = args.next() {
        match arg {
            "-h" | "--help" => return None,
            "--suite" => suite = args.next(),
            _ => suite = arg.strip_prefix("--suite=").or(suite),
        }
    }
    suite
}

fn bench(args: &[OsString]) -> io::Result<ExitCode> {
    let suite = suite(args).unwrap_or_default();
    let flags: &[&str] = match suite {
        "spawn" | "map" | "stream" | "pool" | "chan" | "data" | "all" => &["--features", "peers"],
        _ => &[],
    };
    launch(BENCH, flags, args)
}

fn cargo(verb: &str, package: &str, flags: &[&str]) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.args([verb, "--quiet", "--release", "--package", package]);
    command.args(flags);
    command
}

fn no_cargo(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot run cargo: {error}"))
}

/// Builds `package`, and says whether that worked. A quiet first build would look like a hang.
fn build(package: &str, flags: &[&str]) -> io::Result<bool> {
    eprint!("building {package}\r");
    let built = cargo("build", package, flags).status().map_err(no_cargo)?;
    eprint!("\x1b[K");
    Ok(built.success())
}

/// Builds `package` and replaces this process with its `run`, so that its exit code and signals are
/// ours.
fn launch(package: &str, flags: &[&str], args: &[OsString]) -> io::Result<ExitCode> {
    if io::stderr().is_terminal() && !build(package, flags)? {
        return Ok(ExitCode::FAILURE);
    }
    let mut run = cargo("run", package, flags);
    Err(no_cargo(run.arg("--").args(args).exec()))
}
