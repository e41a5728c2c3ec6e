//! What a group and a map on processes cannot do without.

use crate::contenders::bare_fork::{Shared, fork, reap};
use crate::machine::{parallelism, threads};
use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::{Result, ensure};
use std::hint::black_box;
use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{panic, thread};

/// Something has to kill a late child while the caller is busy. With even a sleeping thread, the C
/// library and the kernel both do more at each fork.
fn start_supervisor() -> Result<Option<usize>> {
    thread::Builder::new().spawn(|| {
        loop {
            thread::park()
        }
    })?;
    Ok(threads().ok())
}

/// Forks if no other thread can hold a lock. The child dies with its parent, and prints nothing twice.
fn fork_safely(known_threads: Option<usize>, child: impl FnOnce()) -> Result<libc::pid_t> {
    ensure!(threads().ok() == known_threads, "a thread has started");
    flush();
    let child = || {
        #[cfg(target_os = "linux")]
        // SAFETY: the call takes no pointer.
        unsafe {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL)
        };
        child();
    };
    // SAFETY: the other threads sleep, and hold no lock.
    Ok(unsafe { fork(child) }?)
}

fn flush() {
    let _ = io::stdout().flush();
    // SAFETY: null means every stream.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}

/// Catches a panic, puts the value in a buffer, flushes, and only then replies.
fn answer(work: Tasks, index: usize, buffer: &mut Vec<u64>, reply: &AtomicU64) {
    buffer.push(panic::catch_unwind(|| work.job.run(index)).unwrap_or(0));
    flush();
    reply.store(black_box(buffer).pop().unwrap_or(0), Release);
}

/// Each task has memory of its own to reply in, so that it cannot damage another's value.
pub fn group(stage: &Stage, work: Tasks) -> Result<()> {
    let known = start_supervisor()?;
    work.serve(stage, || {
        let start = |index| {
            let reply = Shared::new(1)?;
            let child = fork_safely(known, || answer(work, index, &mut Vec::new(), &reply[0]))?;
            Ok((child, reply))
        };
        let children: Vec<_> = (0..work.count).map(start).collect::<Result<_>>()?;
        let finish = |(child, reply): (_, Shared)| reap(child).map(|()| reply[0].load(Acquire));
        children.into_iter().map(finish).collect()
    })
}

/// Each item is claimed and answered by itself, so that a death costs only that one.
pub fn map(stage: &Stage, work: Tasks) -> Result<()> {
    let known = start_supervisor()?;
    work.serve(stage, || {
        let (next, replies) = (Shared::new(1)?, Shared::new(work.count)?);
        let worker = || {
            let (mut buffer, mut index) = (Vec::new(), next[0].fetch_add(1, Relaxed) as usize);
            while let Some(reply) = replies.get(index) {
                answer(work, index, &mut buffer, reply);
                index = next[0].fetch_add(1, Relaxed) as usize;
            }
        };
        let workers = (0..parallelism()).map(|_| fork_safely(known, worker));
        let workers: Vec<_> = workers.collect::<Result<_>>()?;
        workers.into_iter().try_for_each(reap)?;
        Ok(replies.iter().map(|it| it.load(Acquire)).collect())
    })
}
