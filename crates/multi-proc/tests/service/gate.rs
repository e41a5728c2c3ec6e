//! Tasks that a case can hold, release and observe from outside their worker.

use crate::support::{announce, hang, wait_for_pid};
use multi_proc::{Call, Context, ErrorKind, Pool, TaskError};
use std::fmt::Debug;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process;
use std::time::Duration;
use tempfile::TempDir;

/// Longer than any case may take.
pub const NEVER: Duration = Duration::from_secs(3600);

/// A directory through which one task and its case talk.
pub struct Gate(TempDir);

impl Gate {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().to_owned()
    }

    /// Takes a worker of `pool` with [`hold`], and blocks until that runs.
    pub fn occupy(pool: &Pool) -> (Self, Call<u32>) {
        let gate = Self::new();
        let call = pool.submit(&Context::new(), gate.path(), hold);
        gate.reached();
        (gate, call)
    }

    /// Blocks until the task runs, and gives its process's id.
    #[track_caller]
    pub fn reached(&self) -> u32 {
        wait_for_pid(&self.0.path().join("pid"))
    }

    pub fn open(&self) {
        fs::write(self.0.path().join("open"), "").unwrap();
    }

    /// What [`note`] has written.
    pub fn notes(&self) -> Vec<String> {
        let text = fs::read_to_string(self.0.path().join("notes")).unwrap_or_default();
        text.lines().map(str::to_owned).collect()
    }
}

/// Runs until its gate opens or its context ends, and gives its process's id.
pub fn hold(ctx: &Context, gate: PathBuf) -> anyhow::Result<u32> {
    announce(&gate.join("pid"));
    while !gate.join("open").exists() {
        let slept = ctx.sleep(Duration::from_millis(1));
        slept.inspect_err(|_| note(&gate, "gave up"))?;
    }
    Ok(process::id())
}

/// Heeds neither its gate nor its context.
pub fn stick(_: &Context, gate: PathBuf) -> anyhow::Result<u32> {
    announce(&gate.join("pid"));
    hang()
}

pub fn note(gate: &Path, text: &str) {
    let mut options = OpenOptions::new();
    let file = options.create(true).append(true).open(gate.join("notes"));
    let line = format!("{text}\n");
    file.unwrap().write_all(line.as_bytes()).unwrap();
}

pub fn take_note(_: &Context, (gate, text): (PathBuf, String)) -> anyhow::Result<()> {
    note(&gate, &text);
    Ok(())
}

pub fn double(_: &Context, n: u64) -> anyhow::Result<u64> {
    Ok(2 * n)
}

pub fn pid(pool: &Pool) -> u32 {
    let pid = pool.call(&Context::new(), (), |_, ()| Ok(process::id()));
    pid.unwrap()
}

#[track_caller]
pub fn kind(result: Result<impl Debug, TaskError>) -> ErrorKind {
    result.unwrap_err().kind()
}
