//! Knowing whether another process is still alive.
//!
//! A pid cannot tell: a zombie keeps its own, and a dead process's is reused. So each sender locks
//! one byte of an empty file that it inherited. The kernel drops that lock once the process can
//! run no more of this program, and keeps it while the process is merely stopped.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::{io, mem, process};

use multi_runtime::{Lock, PerProcess, generation};
use multi_wire::file::{self, Purpose, random};

/// Names one process, and is the offset of the byte that it locks. It is never zero.
///
/// From the lowest bit: 16 of the fork generation, 24 random ones, and 22 of the pid.
pub(super) type Token = u64;

const GENERATION: u64 = 0xffff;
const RANDOM: u64 = 0xff_ffff << 16;
const PID_SHIFT: u32 = 40;
const PID: u64 = 0x3f_ffff << PID_SHIFT;
/// Replaces the random bits if the process could not lock its byte, so that only its pid speaks for
/// it. It is a long pattern so that a scribbled word does not name some unrelated, living process.
const UNLISTED: u64 = 1 << 62 | 0x9d_2c57 << 16;

#[derive(Debug)]
pub(super) struct Roster {
    file: File,
    /// The file's device and inode, to notice if other code has closed the descriptor.
    identity: (u64, u64),
    /// This process's token, or an ancestor's, or zero.
    token: AtomicU64,
}

impl Roster {
    /// The roster of the channels that this process makes. It closes with the last of them.
    pub(super) fn shared() -> io::Result<Arc<Self>> {
        static CURRENT: PerProcess<Lock<Weak<Roster>>> = PerProcess::new();
        if cfg!(loom) {
            // A model's lock cannot live in a static.
            return Self::open();
        }
        let mut current = CURRENT.get().lock();
        if let Some(roster) = current.upgrade() {
            return Ok(roster);
        }
        let roster = Self::open()?;
        *current = Arc::downgrade(&roster);
        Ok(roster)
    }

    fn open() -> io::Result<Arc<Self>> {
        let file = file::nameless(Purpose::Locks).map_err(|error| {
            let message = format!(
                "cannot make a channel's lock file in {}: {error}; it needs one free descriptor, \
                 and TMPDIR to name a writable directory",
                std::env::temp_dir().display()
            );
            io::Error::new(error.kind(), message)
        })?;
        Ok(Arc::new(Self {
            identity: identity(&file)?,
            file,
            token: AtomicU64::new(0),
        }))
    }

    /// This process's token. The first call in each process takes its lock.
    #[inline]
    pub(super) fn token(&self) -> Token {
        let token = self.token.load(Relaxed);
        if token != 0 && token & GENERATION == u64::from(generation()) & GENERATION {
            token
        } else {
            self.enrol(token)
        }
    }

    #[cold]
    fn enrol(&self, stale: Token) -> Token {
        let token = u64::from(process::id()) << PID_SHIFT & PID
            | random() & RANDOM
            | u64::from(generation()) & GENERATION;
        let token = match self.record_lock(libc::F_SETLK, token) {
            Some(_) => token,
            None => token & !RANDOM | UNLISTED,
        };
        // All threads must agree on one, because a process cannot see its own locks.
        let first = self.token.compare_exchange(stale, token, Relaxed, Relaxed);
        first.err().unwrap_or(token)
    }

    /// Whether the process of `token`, which may be any bits, is certain to write no more.
    pub(super) fn is_gone(&self, token: Token) -> bool {
        if token == self.token() {
            return false;
        }
        if token & !(PID | GENERATION) != UNLISTED
            && let Some(found) = self.record_lock(libc::F_GETLK, token)
        {
            return found.l_type == libc::F_UNLCK as libc::c_short;
        }
        let pid = ((token & PID) >> PID_SHIFT) as libc::pid_t;
        // SAFETY: signal zero only asks whether the process exists.
        let exists = pid != 0 && unsafe { libc::kill(pid, 0) } == 0;
        !exists && (pid == 0 || io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH))
    }

    /// Takes or looks for a write lock on the byte of `token`.
    fn record_lock(&self, command: libc::c_int, token: Token) -> Option<libc::flock> {
        if identity(&self.file).ok()? != self.identity {
            return None;
        }
        // SAFETY: all zeros is a valid `flock`.
        let mut lock: libc::flock = unsafe { mem::zeroed() };
        lock.l_type = libc::F_WRLCK as _;
        lock.l_whence = libc::SEEK_SET as _;
        lock.l_start = token.try_into().ok()?;
        lock.l_len = 1;
        // SAFETY: both commands take a pointer to one `flock`, and neither blocks.
        let code = unsafe { libc::fcntl(self.file.as_raw_fd(), command, &raw mut lock) };
        (code != -1).then_some(lock)
    }
}

fn identity(file: &File) -> io::Result<(u64, u64)> {
    file.metadata().map(|it| (it.dev(), it.ino()))
}
