//! The other threads of a process, which must be confined too.
//!
//! seccomp binds them all. Landlock does so only from ABI 8, and each has its own capabilities.

use anyhow::{Context, Result, bail};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

/// How long a thread that has been joined may stay visible.
const PATIENCE: Duration = Duration::from_millis(300);
const ADVICE: &str = "start it in the pool's state or in a task, and not in `on_start`, a \
    constructor or before `init()`";

struct Thread {
    name: String,
    has_capabilities: bool,
}

/// Says whether there are other threads. Any that those start meanwhile have no more rights than they.
pub(super) fn check_others(landlock_binds_them: bool) -> Result<bool> {
    let began = Instant::now();
    loop {
        let others = others().context("the sandbox cannot list threads; is /proc mounted?")?;
        let is_in_the_way = |it: &&Thread| it.has_capabilities || !landlock_binds_them;
        let Some(thread) = others.iter().find(is_in_the_way) else {
            return Ok(!others.is_empty());
        };
        if began.elapsed() > PATIENCE {
            let why = match thread.has_capabilities {
                true => "it has capabilities, as root does, which only it can drop",
                false => "Landlock binds other threads only from ABI 8 (Linux 7.0)",
            };
            bail!(
                "the sandbox cannot confine the thread {:?}: {why}; {ADVICE}",
                thread.name
            );
        }
        thread::sleep(began.elapsed() / 4);
    }
}

/// A list of threads can miss one while others come and go. So it counts only if two in a row agree
/// with each other, and with the kernel's count between them.
fn others() -> io::Result<Vec<Thread>> {
    let own = fs::read_link("/proc/thread-self")?;
    let list = || -> io::Result<Vec<_>> {
        let entries = fs::read_dir("/proc/self/task")?;
        entries.map(|entry| Ok(entry?.path())).collect()
    };
    for _ in 0..1000 {
        let (paths, mut others) = (list()?, Vec::new());
        for path in paths.iter().filter(|it| it.file_name() != own.file_name()) {
            others.extend(describe(&fs::read(path.join("status")).unwrap_or_default()));
        }
        let count = field(&fs::read("/proc/self/status")?, "Threads:");
        if count == Some((others.len() + 1).to_string()) && list()? == paths {
            return Ok(others);
        }
    }
    Err(io::Error::other("threads keep starting and ending"))
}

fn describe(status: &[u8]) -> Option<Thread> {
    Some(Thread {
        name: field(status, "Name:")?,
        has_capabilities: field(status, "CapPrm:")?.contains(|digit| digit != '0'),
    })
}

fn field(status: &[u8], key: &str) -> Option<String> {
    let status = String::from_utf8_lossy(status);
    let value = status.lines().find_map(|line| line.strip_prefix(key))?;
    Some(value.trim().to_owned())
}
