//! `fork` and `waitpid`, with the values in shared memory that is mapped beforehand.

use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::{Result, ensure};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, ptr, slice, thread};

/// Zeroes that forked children share, for the rest of this process's life.
fn shared_slots(count: usize) -> io::Result<&'static [AtomicU64]> {
    let bytes = count * size_of::<AtomicU64>();
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_SHARED | libc::MAP_ANON;
    // SAFETY: a new anonymous mapping overlaps nothing.
    let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the mapping is aligned to a page, zeroed, this long, and never unmapped.
    Ok(unsafe { slice::from_raw_parts(start.cast(), count) })
}

/// The least that a library needs to kill a late child while the caller is busy: a thread that
/// sleeps. With one, the C library and the kernel both do more at each fork.
pub fn beside_a_thread(stage: &Stage, work: Tasks) -> Result<()> {
    thread::Builder::new().spawn(|| {
        loop {
            thread::park()
        }
    })?;
    fork_and_wait(stage, work)
}

pub fn fork_and_wait(stage: &Stage, work: Tasks) -> Result<()> {
    let slots = shared_slots(work.count)?;
    work.serve(stage, || {
        let mut children = Vec::with_capacity(work.count);
        for (index, slot) in slots.iter().enumerate() {
            // SAFETY: the child only does arithmetic, stores it and exits, so it needs no lock.
            match unsafe { libc::fork() } {
                -1 => return Err(io::Error::last_os_error().into()),
                0 => {
                    slot.store(work.job.run(index), Relaxed);
                    // SAFETY: `_exit` runs nothing of the parent's.
                    unsafe { libc::_exit(0) }
                }
                child => children.push(child),
            }
        }
        for child in children {
            let mut status = 0;
            // SAFETY: the pointer is to a live integer.
            let reaped = unsafe { libc::waitpid(child, &mut status, 0) };
            ensure!(reaped == child, io::Error::last_os_error());
            ensure!(status == 0, "a child ended with wait status {status}");
        }
        Ok(slots.iter().map(|slot| slot.swap(0, Relaxed)).collect())
    })
}
