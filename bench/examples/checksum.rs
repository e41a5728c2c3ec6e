//! Hashes every file under a directory, and prints lines that `sha256sum -c` accepts.
//!
//! ```sh
//! cargo run --release --example checksum -- DIR --backend thread|pthread|proc
//! ```
//!
//! Like `find DIR -type f`, it leaves out symbolic links, pipes and devices.

use anyhow::{Context as _, Result, bail};
use lexopt::prelude::*;
use multi_core::Backend;
use multi_proc::Processes;
use multi_pthread::Pthreads;
use multi_thread::Threads;
use sha2::{Digest, Sha256};
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use walkdir::WalkDir;

const USAGE: &str = "usage: checksum DIR [--backend thread|pthread|proc]";

type Hash = [u8; 32];

/// The whole job, on any backend. It says whether every file could be read.
fn checksum(backend: impl Backend<Hash>, dir: &Path) -> io::Result<bool> {
    let mut complete = true;
    let mut complain = |path: &Path, why: &dyn std::error::Error| {
        warn(&format!("{}: {why}", path.display()));
        complete = false;
    };

    let mut files = Vec::new();
    for entry in WalkDir::new(dir).sort_by_file_name() {
        match entry {
            Ok(entry) if entry.file_type().is_file() => files.push(entry.into_path()),
            Ok(_) => {}
            Err(error) => match error.io_error() {
                Some(why) => complain(error.path().unwrap_or(dir), why),
                None => complain(dir, &error),
            },
        }
    }

    let hashes = backend.map(&files, |_, path| hash(path));

    let mut out = BufWriter::new(io::stdout());
    for (path, hash) in files.iter().zip(hashes) {
        match hash {
            Ok(hash) => print_line(&mut out, &hash, path)?,
            // A failure to read keeps its type on every backend. Anything else is a crash.
            Err(error) => match error.downcast_ref::<io::Error>() {
                Some(why) => complain(path, why),
                None => complain(path, &error),
            },
        }
    }
    out.flush()?;
    Ok(complete)
}

fn hash(path: &Path) -> Result<Hash> {
    let mut file = BufReader::with_capacity(64 << 10, File::open(path)?);
    let mut hasher = Sha256::new();
    while let chunk @ [_, ..] = file.fill_buf()? {
        hasher.update(chunk);
        let read = chunk.len();
        file.consume(read);
    }
    Ok(hasher.finalize().into())
}

/// A line that starts with a backslash tells `sha256sum` that the name in it is escaped.
fn print_line(out: &mut impl Write, hash: &Hash, path: &Path) -> io::Result<()> {
    let raw = match path.as_os_str().as_bytes() {
        // A bare dash would mean standard input.
        b"-" => b"./-",
        raw => raw,
    };
    let name = escape(raw);
    if name != raw {
        out.write_all(br"\")?;
    }
    hash.iter().try_for_each(|byte| write!(out, "{byte:02x}"))?;
    out.write_all(&[b"  ", &name[..], b"\n"].concat())
}

/// Prints one line, whatever names are in it.
fn warn(message: &str) {
    eprintln!(
        "checksum: {}",
        String::from_utf8_lossy(&escape(message.as_bytes()))
    );
}

fn escape(raw: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::new();
    for &byte in raw {
        match byte {
            b'\\' => escaped.extend(br"\\"),
            b'\n' => escaped.extend(br"\n"),
            b'\r' => escaped.extend(br"\r"),
            _ => escaped.push(byte),
        }
    }
    escaped
}

type Job = fn(&Path) -> io::Result<bool>;

/// `None` asks for help.
fn arguments() -> Result<Option<(PathBuf, Job)>> {
    let (mut dir, mut backend) = (None, String::from("thread"));
    let mut parser = lexopt::Parser::from_env();
    while let Some(arg) = parser.next()? {
        match arg {
            Long("backend") => backend = parser.value()?.string()?,
            Short('h') | Long("help") => return Ok(None),
            Value(path) if dir.is_none() => dir = Some(path.into()),
            other => bail!(other.unexpected()),
        }
    }
    let job: Job = match &*backend {
        "thread" => |dir| checksum(Threads::new(), dir),
        "pthread" => |dir| checksum(Pthreads::new(), dir),
        "proc" => |dir| checksum(Processes::new(), dir),
        other => bail!("no backend is called {other:?}"),
    };
    Ok(Some((dir.context("no directory given")?, job)))
}

fn main() -> ExitCode {
    let done = match arguments() {
        Ok(Some((dir, job))) => job(&dir),
        Ok(None) => writeln!(io::stdout(), "{USAGE}").map(|()| true),
        Err(error) => {
            warn(&format!("{error}; {USAGE}"));
            return ExitCode::from(2);
        }
    };
    match done {
        Ok(true) => return ExitCode::SUCCESS,
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            warn(&format!("cannot print: {error}"));
        }
        _ => {}
    }
    ExitCode::FAILURE
}
