//! Programs in other languages, which time themselves.
//!
//! For each line on its standard input, such a program takes a sample. It prints one line: the
//! nanoseconds, and then every value of every repeat.

use crate::machine::parallelism;
use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

fn serve(stage: &Stage, work: Tasks, command: &mut Command) -> Result<()> {
    let sizes = [work.count, work.repeats, parallelism()].map(|it| it.to_string());
    let command = command.args(sizes).stdin(Stdio::piped());
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let mut input = child.stdin.take().expect("it is piped");
    let mut lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
    let served = work.serve_timed(stage, || {
        writeln!(input)?;
        let line = lines.next().context("it ended early")??;
        let mut numbers = line.split(' ').map(str::parse::<u64>);
        let nanos = numbers.next().context("it gave no time")??;
        Ok((
            Duration::from_nanos(nanos),
            numbers.collect::<Result<_, _>>()?,
        ))
    });
    drop(input);
    child.wait()?;
    served
}

/// Go's errgroup, for empty tasks. It uses the copy that comes with Go's own tools.
pub fn errgroup(stage: &Stage, work: Tasks) -> Result<()> {
    let root = Command::new("go").args(["env", "GOROOT"]).output()?.stdout;
    let packages = Path::new(str::from_utf8(&root)?.trim()).join("src/cmd/vendor");
    ensure!(
        packages.join("golang.org/x/sync/errgroup").is_dir(),
        "this Go has no copy of errgroup; install a newer one"
    );
    let dir = tempfile::tempdir()?;
    symlink(packages, dir.path().join("src"))?;
    fs::write(dir.path().join("main.go"), include_str!("errgroup.go"))?;
    let mut go = Command::new("go");
    go.args(["run", "main.go"]).current_dir(&dir);
    go.env("GO111MODULE", "off").env("GOPATH", dir.path());
    serve(stage, work, &mut go)
}

fn python(stage: &Stage, work: Tasks, mode: &str) -> Result<()> {
    // A worker that is spawned, not forked, imports the file.
    let dir = tempfile::tempdir()?;
    let script = dir.path().join("executor.py");
    fs::write(&script, include_str!("executor.py"))?;
    serve(stage, work, Command::new("python3").arg(script).arg(mode))
}

/// Python's `ProcessPoolExecutor`, for tiny tasks, one call at a time.
pub fn executor_call(stage: &Stage, work: Tasks) -> Result<()> {
    python(stage, work, "call")
}

/// Its `map`, in chunks of a thousand.
pub fn executor_map(stage: &Stage, work: Tasks) -> Result<()> {
    python(stage, work, "map")
}

/// Whether `python3` has the example extension.
pub fn has_module() -> bool {
    let import = Command::new("python3")
        .args(["-c", "import exact"])
        .output();
    import.is_ok_and(|it| it.status.success())
}

/// The example extension, which has a pool inside.
pub fn module_call(stage: &Stage, work: Tasks) -> Result<()> {
    python(stage, work, "module")
}

/// The same function with no pool inside, on a `ProcessPoolExecutor`.
pub fn module_in_executor(stage: &Stage, work: Tasks) -> Result<()> {
    python(stage, work, "module-in-executor")
}
