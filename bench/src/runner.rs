//! A contender in a process of its own, so that it never meets another's threads or heap.
//!
//! The benchmark starts a copy of itself. For each line on its stdin the copy takes one sample and
//! prints a [`Reply`]. When stdin closes, it cleans up and gives its peak memory.

use crate::machine::peak_memory;
use crate::plan::Row;
use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{env, net};

/// A contender that is silent for this long is taken to hang.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug, Deserialize, Serialize)]
enum Reply {
    Ready,
    Time(Duration),
    Note(String),
    Peak(u64),
    Failed(String),
}

impl Reply {
    fn send(&self) -> Result<()> {
        Ok(writeln!(io::stdout(), "{}", serde_json::to_string(self)?)?)
    }
}

/// What a contender sees of the benchmark.
#[derive(Default)]
pub struct Stage {
    peak: OnceLock<u64>,
}

impl Stage {
    /// Calls `sample` once in each turn, and returns after the last.
    pub fn serve(&self, mut sample: impl FnMut() -> Result<Duration>) -> Result<()> {
        Reply::Ready.send()?;
        while io::stdin().read_line(&mut String::new())? > 0 {
            // Say so at once: cleaning up after a wrong result may hang.
            Reply::Time(sample().inspect_err(report)?).send()?;
        }
        Ok(())
    }

    /// Reports `bytes` as the peak memory, in place of this process's. The first call counts.
    pub fn set_peak(&self, bytes: u64) {
        let _ = self.peak.set(bytes);
    }

    /// Prints `text` beside this contender's time.
    pub fn note(&self, text: String) -> Result<()> {
        Reply::Note(text).send()
    }
}

fn report(error: &anyhow::Error) {
    // If this fails, the benchmark has gone and nobody is left to tell.
    let _ = Reply::Failed(format!("{error:#}")).send();
}

/// How long `work` takes. Its value is checked and dropped outside that time.
#[inline]
pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(Duration, T)> {
    let start = Instant::now();
    let value = work()?;
    Ok((start.elapsed(), value))
}

/// The whole life of the copy.
pub fn serve(rows: &[Row], row: usize, contender: usize) -> ExitCode {
    let contender = rows.get(row).and_then(|row| row.contenders.get(contender));
    let served = contender
        .context("no such contender")
        .and_then(|contender| {
            let stage = Stage::default();
            contender.run(&stage)?;
            Reply::Peak(stage.peak.into_inner().map_or_else(peak_memory, Ok)?).send()
        });
    ExitCode::from(u8::from(served.inspect_err(report).is_err()))
}

/// The benchmark's hold on a copy. Dropping it kills the copy.
pub struct Runner {
    child: Child,
    line: BufReader<UnixStream>,
    note: Option<String>,
}

impl Runner {
    /// Blocks until the contender has set itself up.
    pub fn start(row: usize, contender: usize) -> Result<Self> {
        let (near, far) = UnixStream::pair()?;
        near.set_read_timeout(Some(PATIENCE))?;
        let stdio = |socket| Stdio::from(OwnedFd::from(socket));
        let child = Command::new(env::current_exe()?)
            .args(env::args_os().skip(1))
            .args(["--serve", &row.to_string(), &contender.to_string()])
            // Or the user's setting would have each error capture a backtrace.
            .env("RUST_BACKTRACE", "0")
            .env("RUST_LIB_BACKTRACE", "0")
            .stdin(stdio(far.try_clone()?))
            .stdout(stdio(far))
            .spawn()
            .context("cannot start a process")?;
        let mut runner = Self {
            child,
            line: BufReader::new(near),
            note: None,
        };
        match runner.reply()? {
            Reply::Ready => Ok(runner),
            other => bail!("it sent {other:?} before it was ready"),
        }
    }

    pub fn sample(&mut self) -> Result<Duration> {
        let asked = self.line.get_mut().write_all(b"\n");
        asked.map_err(|_| self.ended())?;
        match self.reply()? {
            Reply::Time(time) => Ok(time),
            other => bail!("it sent {other:?} in place of a time"),
        }
    }

    /// Lets the copy exit, and returns its peak memory and its last note.
    pub fn finish(mut self) -> Result<(u64, Option<String>)> {
        self.line.get_ref().shutdown(net::Shutdown::Write)?;
        let Reply::Peak(bytes) = self.reply()? else {
            bail!("it did not give its peak memory");
        };
        self.child.wait()?;
        Ok((bytes, self.note.take()))
    }

    fn reply(&mut self) -> Result<Reply> {
        loop {
            let mut line = String::new();
            match self.line.read_line(&mut line) {
                Ok(1..) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    bail!("no answer in {PATIENCE:?}")
                }
                _ => return Err(self.ended()),
            }
            match serde_json::from_str(&line).with_context(|| format!("it printed {line:?}"))? {
                Reply::Note(note) => self.note = Some(note),
                Reply::Failed(why) => bail!(why),
                reply => return Ok(reply),
            }
        }
    }

    fn ended(&mut self) -> anyhow::Error {
        match self.child.wait() {
            Ok(status) => anyhow!("its process ended early ({status})"),
            Err(error) => error.into(),
        }
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        // Neither does anything to a child that has been waited for.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
