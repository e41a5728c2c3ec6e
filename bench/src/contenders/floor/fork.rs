//! What a group and the maps on processes cannot do without.

use super::{nap, wait};
use crate::contenders::bare_fork::{Shared, fork, reap};
use crate::machine::{parallelism, threads};
use crate::runner::Stage;
use crate::work::{Job, Tasks};
use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{self, Read, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{iter, panic, thread};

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
pub(super) fn fork_safely(
    known_threads: Option<usize>,
    child: impl FnOnce(),
) -> Result<libc::pid_t> {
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

pub(super) fn flush() {
    let _ = io::stdout().flush();
    // SAFETY: null means every stream.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}

fn children_live() -> bool {
    // SAFETY: the status may be null.
    unsafe { libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG) == 0 }
}

/// A small value, and its length in the last byte.
type Slot = [AtomicU64; 2];

fn put(slot: &Slot, value: &impl Serialize) {
    let mut bytes = [0; 16];
    bytes[15] = postcard::to_slice(value, &mut bytes[..15]).map_or(0, |it| it.len() as u8);
    for (word, bytes) in slot.iter().zip(bytes.as_chunks().0) {
        word.store(u64::from_ne_bytes(*bytes), Release);
    }
}

/// The other side may scribble, so the bytes are copied before they are decoded.
fn get<T: DeserializeOwned>(slot: &Slot) -> postcard::Result<T> {
    let words = slot.each_ref().map(|it| it.load(Acquire).to_ne_bytes());
    let bytes = words.as_flattened();
    postcard::from_bytes(bytes.get(..bytes[15].into()).unwrap_or_default())
}

fn slots(count: usize) -> io::Result<Shared> {
    Shared::new(count * size_of::<Slot>() / size_of::<u64>())
}

/// Catches a panic, flushes, and only then replies.
fn answer(job: Job, index: usize, reply: &Slot) {
    let value = panic::catch_unwind(|| job.run(index)).unwrap_or(0);
    flush();
    put(reply, &value);
}

/// Each task has memory of its own to reply in, so that it cannot damage another's value.
pub fn group(stage: &Stage, work: Tasks) -> Result<()> {
    let known = start_supervisor()?;
    work.serve(stage, || {
        let start = |index| {
            let reply = slots(1)?;
            let child = fork_safely(known, || answer(work.job, index, &reply.as_chunks().0[0]))?;
            Ok((child, reply))
        };
        let children: Vec<_> = (0..work.count).map(start).collect::<Result<_>>()?;
        let finish = |(child, reply): (_, Shared)| {
            reap(child)?;
            Ok(get::<u64>(&reply.as_chunks().0[0])?)
        };
        children.into_iter().map(finish).collect()
    })
}

/// Each item is claimed and answered by itself, so that a death costs only that one.
pub fn map(stage: &Stage, work: Tasks) -> Result<()> {
    let known = start_supervisor()?;
    work.serve(stage, || {
        let (next, replies) = (Shared::new(1)?, slots(work.count)?);
        let replies: &[Slot] = replies.as_chunks().0;
        let worker = || {
            let claims = iter::repeat_with(|| next[0].fetch_add(1, Relaxed) as usize);
            for index in claims.take_while(|&it| it < work.count) {
                answer(work.job, index, &replies[index]);
            }
        };
        let workers = (0..parallelism()).map(|_| fork_safely(known, worker));
        let workers: Vec<_> = workers.collect::<Result<_>>()?;
        workers.into_iter().try_for_each(reap)?;
        Ok(replies.iter().map(get::<u64>).collect())
    })
}

/// As [`map`], on workers that are there already. So each argument is encoded too, and is offered
/// before the next is read.
pub fn pool_map(stage: &Stage, work: Tasks) -> Result<()> {
    let (counters, arguments, replies) = (Shared::new(48)?, slots(work.count)?, slots(work.count)?);
    let [sent, claimed, answered] = [0, 16, 32].map(|at| &counters[at]);
    let [arguments, replies]: [&[Slot]; 2] = [&arguments, &replies].map(|it| it.as_chunks().0);
    // Only the parent keeps the end that is written, so its exit ends the workers.
    let (mut bell, mut ringer) = io::pipe().map(|(bell, ringer)| (bell, Some(ringer)))?;
    let mut worker = || {
        ringer = None;
        while bell.read_exact(&mut [0]).is_ok() {
            let (mut known, mut count) = (0, 0);
            let claims = iter::repeat_with(|| claimed.fetch_add(1, Relaxed) as usize);
            for at in claims.take_while(|&it| it < work.count) {
                if at as u64 >= known {
                    wait(|| sent.load(Acquire) > at as u64, nap);
                    known = sent.load(Acquire);
                }
                if let Ok((job, index)) = get(&arguments[at]) {
                    answer(job, index, &replies[at]);
                }
                count += 1;
            }
            answered.fetch_add(count + 1, Release);
        }
    };
    let known = threads().ok();
    let workers = (0..parallelism()).map(|_| fork_safely(known, &mut worker));
    let workers: Vec<_> = workers.collect::<Result<_>>()?;
    let mut ringer = ringer.expect("only a worker drops it");
    work.serve(stage, || {
        counters.iter().for_each(|it| it.store(0, Relaxed));
        ringer.write_all(&vec![0; workers.len()])?;
        for (index, slot) in arguments.iter().enumerate() {
            put(slot, &(work.job, index));
            sent.store(index as u64 + 1, Release);
        }
        while answered.load(Acquire) < (work.count + workers.len()) as u64 {
            ensure!(children_live(), "a worker has died");
            nap();
        }
        Ok(replies.iter().map(get::<u64>).collect())
    })?;
    drop(ringer);
    workers.into_iter().try_for_each(reap)
}
