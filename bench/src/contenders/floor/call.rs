//! What one call of a pool cannot do without.

use super::fork::{flush, fork_safely};
use crate::contenders::bare_fork::{Shared, reap, wait_status};
use crate::contenders::service::state;
use crate::machine::{leave_no_core_dumps, threads};
use crate::runner::Stage;
use crate::work::data::{Place, Task};
use crate::work::{Job, Tasks};
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, process};

/// Replaces the bytes of a task with those of its value.
type Entry = fn(&mut Vec<u8>) -> Result<()>;

/// The value is dropped before the reply, so that a crash in its `Drop` is this call's error.
fn enter<T: Task>(bytes: &mut Vec<u8>) -> Result<()> {
    let value = postcard::from_bytes::<T>(bytes)?.run();
    encode(&value, bytes)?;
    drop(value);
    flush();
    Ok(())
}

fn encode(value: &impl Serialize, bytes: &mut Vec<u8>) -> Result<()> {
    bytes.clear();
    *bytes = postcard::to_extend(value, mem::take(bytes))?;
    Ok(())
}

/// One end of a socket, and a buffer that every frame reuses.
struct Link(UnixStream, Vec<u8>);

impl Link {
    fn send(&mut self, entry: usize) -> Result<()> {
        let head = [entry, self.1.len()].map(usize::to_ne_bytes);
        self.0.write_all(head.as_flattened())?;
        Ok(self.0.write_all(&self.1)?)
    }

    fn recv(&mut self) -> Result<usize> {
        let mut head = [[0; size_of::<usize>()]; 2];
        self.0.read_exact(head.as_flattened_mut())?;
        let [entry, len] = head.map(usize::from_ne_bytes);
        self.1.resize(len, 0);
        self.0.read_exact(&mut self.1)?;
        Ok(entry)
    }

    fn answer(&mut self) -> Result<()> {
        // SAFETY: only `Worker::call` writes to the other end. It sends an `Entry`, which has the
        // same address in a forked child.
        let entry = unsafe { mem::transmute::<usize, Entry>(self.recv()?) };
        entry(&mut self.1)?;
        self.send(0)
    }
}

pub struct Worker(libc::pid_t, Mutex<Link>);

impl Place for Worker {
    fn open(workers: usize) -> Result<Self> {
        ensure!(workers == 1, "the floor has one worker");
        let (near, far) = UnixStream::pair()?;
        let mut far = Link(far, Vec::new());
        let pid = fork_safely(threads().ok(), || while far.answer().is_ok() {})?;
        Ok(Self(pid, Mutex::new(Link(near, Vec::new()))))
    }

    fn call<T: Task>(&self, task: T) -> Result<T::Value> {
        let mut link = self.1.lock().expect("no call panics");
        encode(&task, &mut link.1)?;
        link.send(enter::<T> as Entry as usize)?;
        link.recv()?;
        Ok(postcard::from_bytes(&link.1)?)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let link = self.1.get_mut();
        if link.is_ok_and(|link| link.0.shutdown(Shutdown::Write).is_ok()) {
            let _ = reap(self.0);
        }
    }
}

/// The worker forks for a job, or for a crash if there is none.
#[derive(Deserialize, Serialize)]
struct InFork(Option<(Job, usize)>);

impl InFork {
    fn fork(self) -> Result<(libc::c_int, u64)> {
        let reply = Shared::new(1)?;
        let child = fork_safely(threads().ok(), || {
            let (job, index) = self.0.unwrap_or_else(|| process::abort());
            reply[0].store(job.run(index), Relaxed);
            flush();
        })?;
        Ok((wait_status(child)?, reply[0].load(Relaxed)))
    }
}

impl Task for InFork {
    /// The fork's wait status and value, unless it was refused.
    type Value = Option<(libc::c_int, u64)>;

    fn run(self) -> Self::Value {
        self.fork().ok()
    }
}

/// The state is in a worker, so each call passes through that, and takes a fork of its own. The
/// crash has no backtrace.
pub fn crash_and_call<const MIB: usize>(stage: &Stage, work: Tasks) -> Result<()> {
    leave_no_core_dumps();
    let _state = state(MIB);
    let worker = Worker::open(1)?;
    let call = |index| {
        let crash = worker.call(InFork(None))?;
        let aborted = crash.is_some_and(|(status, _)| libc::WTERMSIG(status) == libc::SIGABRT);
        ensure!(aborted, "the crash was not reported");
        let next = worker.call(InFork(Some((work.job, index))))?;
        Ok(next.map_or(0, |(_, value)| value))
    };
    work.serve(stage, || (0..work.count).map(call).collect())
}
