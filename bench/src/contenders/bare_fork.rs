//! `fork` and `waitpid`, with the values in shared memory that is mapped beforehand.

use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::{Result, ensure};
use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, ptr, slice};

/// Words that forked children share. They start as zeros.
struct Shared(*mut AtomicU64, usize);

impl Shared {
    fn new(count: usize) -> io::Result<Self> {
        let bytes = count * size_of::<AtomicU64>();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_ANON;
        // SAFETY: a new anonymous mapping overlaps nothing.
        match unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Self(start.cast(), count)),
        }
    }
}

impl Deref for Shared {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned to a page, this long, and lives as long as `self`.
        unsafe { slice::from_raw_parts(self.0, self.1) }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        unsafe { libc::munmap(self.0.cast(), self.1 * size_of::<AtomicU64>()) };
    }
}

/// Runs `child` in a new process.
///
/// # Safety
///
/// It must need no lock that another thread may hold, and must not unwind.
unsafe fn fork(child: impl FnOnce()) -> io::Result<libc::pid_t> {
    // SAFETY: the caller vouches for the child.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            child();
            // SAFETY: `_exit` runs nothing of the parent's.
            unsafe { libc::_exit(0) }
        }
        pid => Ok(pid),
    }
}

fn reap(child: libc::pid_t) -> Result<()> {
    let mut status = 0;
    // SAFETY: the pointer is to a live integer.
    let reaped = unsafe { libc::waitpid(child, &mut status, 0) };
    ensure!(reaped == child, io::Error::last_os_error());
    ensure!(status == 0, "a child ended with wait status {status}");
    Ok(())
}

pub fn fork_and_wait(stage: &Stage, work: Tasks) -> Result<()> {
    let slots = Shared::new(work.count)?;
    work.serve(stage, || {
        let mut children = Vec::with_capacity(work.count);
        for (index, slot) in slots.iter().enumerate() {
            // SAFETY: the child only does arithmetic and stores it.
            children.push(unsafe { fork(|| slot.store(work.job.run(index), Relaxed)) }?);
        }
        children.into_iter().try_for_each(reap)?;
        Ok(slots.iter().map(|slot| slot.swap(0, Relaxed)).collect())
    })
}
