//! `cargo xtask`: builds one of the project's tools in release mode, and runs it.

use std::env;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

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
        "chaos" => launch(CHAOS, &[], cargo("run", CHAOS, &[]), &args),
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
    let mut run = cargo("run", BENCH, flags);
    if matches!(suite, "reports" | "all") {
        // Installing keeps it from being overwritten by the usual build, whose work it shares.
        let target =
            env::var_os("CARGO_TARGET_DIR").map_or_else(|| root().join("target"), PathBuf::from);
        let plain = std::path::absolute(&target)?.join("without-backtrace");
        let mut install = cargo_command();
        install.args([
            "install",
            "--quiet",
            "--locked",
            "--force",
            "--no-default-features",
        ]);
        install.args(flags).arg("--path").arg(root().join("bench"));
        install.arg("--root").arg(&plain).stdout(Stdio::null());
        if !build(BENCH, &mut install)? {
            return Ok(ExitCode::FAILURE);
        }
        run.env(
            "MULTI_BENCH_WITHOUT_BACKTRACE",
            plain.join("bin").join(BENCH),
        );
    }
    launch(BENCH, flags, run, args)
}

fn root() -> &'static Path {
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    here.parent().expect("it is in the workspace")
}

fn cargo_command() -> Command {
    Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()))
}

fn cargo(verb: &str, package: &str, flags: &[&str]) -> Command {
    let mut command = cargo_command();
    command.args([verb, "--quiet", "--release", "--package", package]);
    command.args(flags);
    command
}

fn no_cargo(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot run cargo: {error}"))
}

/// Runs `command`, and says whether it has succeeded. A quiet first build would look like a hang.
fn build(package: &str, command: &mut Command) -> io::Result<bool> {
    let show = |text: &str| io::stderr().is_terminal().then(|| eprint!("{text}"));
    show(&format!("building {package}\r"));
    let built = command.status().map_err(no_cargo)?;
    show("\x1b[K");
    Ok(built.success())
}

/// Builds `package` and replaces this process with its `run`, so that its exit code and signals are
/// ours.
fn launch(
    package: &str,
    flags: &[&str],
    mut run: Command,
    args: &[OsString],
) -> io::Result<ExitCode> {
    if io::stderr().is_terminal() && !build(package, &mut cargo("build", package, flags))? {
        return Ok(ExitCode::FAILURE);
    }
    Err(no_cargo(run.arg("--").args(args).exec()))
}
