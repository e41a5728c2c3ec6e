//! Knowing whether another process is still alive.
//!
//! A pid cannot tell: a zombie keeps its own, and a dead process's is reused. So each sender locks
//! one byte of a file that they all have open. The kernel drops that lock once the process can run
//! no more of this program, and keeps it while the process is merely stopped.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::{io, mem, process};

use multi_os::file;
use multi_os::{Attachment, FileId, LockedByte};
use multi_runtime::{Lock, PerProcess, generation};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::kill;
use nix::unistd::Pid;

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
const PID_ONLY: u64 = 1 << 62 | 0x9d_2c57 << 16;

/// The file in which a channel's senders lock their bytes.
#[derive(Debug)]
pub(super) enum Liveness {
    /// An empty file that only a fork passes on.
    Inherited(Arc<LockFile>),
    /// The channel's own memory. Copies of its descriptor come and go with messages.
    Sendable(Attachment),
}

/// This process's token, which stays valid while this lives.
pub(super) struct HeldToken {
    pub(super) token: Token,
    byte: Option<LockedByte>,
}

impl HeldToken {
    /// Has the effect of dropping it.
    pub(super) fn end(&mut self) {
        self.byte = None;
    }
}

impl Liveness {
    /// The first call in each process takes its lock.
    #[inline]
    pub(super) fn hold_token(&self) -> HeldToken {
        match self {
            Self::Inherited(file) => HeldToken {
                token: file.token(),
                byte: None,
            },
            Self::Sendable(file) => self.hold_byte(file),
        }
    }

    #[inline(never)]
    fn hold_byte(&self, file: &Attachment) -> HeldToken {
        let (token, byte) = file.locked_byte(|| new_token(self.file())).unzip();
        let token = token.unwrap_or_else(|| new_token(None));
        HeldToken { token, byte }
    }

    pub(super) fn attachment(&self) -> Option<&Attachment> {
        match self {
            Self::Inherited(_) => None,
            Self::Sendable(file) => Some(file),
        }
    }

    /// The file, unless other code has closed its descriptor.
    fn file(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Inherited(it) => still_open(it.file.as_fd(), Some(it.id)),
            Self::Sendable(file) => still_open(file.as_fd(), file.id()),
        }
    }

    /// Whether the process of `token`, which may be any bits, is certain to write no more.
    pub(super) fn is_gone(&self, token: Token) -> bool {
        let own = self.hold_token();
        if token == own.token {
            return false;
        }
        if token & !(PID | GENERATION) != PID_ONLY
            && let Some((file, mut lock)) = self.file().zip(write_lock(token))
            && fcntl(file, FcntlArg::F_GETLK(&mut lock)).is_ok()
        {
            return lock.l_type == libc::F_UNLCK as libc::c_short;
        }
        let pid = ((token & PID) >> PID_SHIFT) as libc::pid_t;
        pid == 0 || kill(Pid::from_raw(pid), None) == Err(Errno::ESRCH)
    }
}

#[derive(Debug)]
pub(super) struct LockFile {
    file: File,
    id: FileId,
    /// This process's token, or an ancestor's, or zero.
    token: AtomicU64,
}

impl LockFile {
    /// The one for the channels that this process makes. It closes with the last of them.
    pub(super) fn shared() -> io::Result<Arc<Self>> {
        static CURRENT: PerProcess<Lock<Weak<LockFile>>> = PerProcess::new();
        if cfg!(loom) {
            // A model's lock cannot live in a static.
            return Self::open();
        }
        let mut current = CURRENT.get().lock();
        if let Some(file) = current.upgrade() {
            return Ok(file);
        }
        let file = Self::open()?;
        *current = Arc::downgrade(&file);
        Ok(file)
    }

    fn open() -> io::Result<Arc<Self>> {
        let file = file::lockable_memory(0).map_err(no_lock_file)?;
        Ok(Arc::new(Self {
            id: FileId::of(&file)?,
            file,
            token: AtomicU64::new(0),
        }))
    }

    #[inline]
    fn token(&self) -> Token {
        let token = self.token.load(Relaxed);
        if token != 0 && token & GENERATION == u64::from(generation()) & GENERATION {
            token
        } else {
            self.renew_token(token)
        }
    }

    #[cold]
    fn renew_token(&self, stale: Token) -> Token {
        let token = new_token(still_open(self.file.as_fd(), Some(self.id)));
        // All threads must agree on one, because a process cannot see its own locks.
        let first = self.token.compare_exchange(stale, token, Relaxed, Relaxed);
        first.err().unwrap_or(token)
    }
}

pub(super) fn no_lock_file(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::FileTooLarge {
        return error;
    }
    let message = format!(
        "cannot make a channel's lock file in {}: {error}; it needs one free descriptor, and \
         TMPDIR to name a writable directory",
        std::env::temp_dir().display()
    );
    io::Error::new(error.kind(), message)
}

fn still_open(file: BorrowedFd<'_>, id: Option<FileId>) -> Option<BorrowedFd<'_>> {
    (Some(FileId::of(file).ok()?) == id).then_some(file)
}

/// Makes a token for this process, and locks its byte in `file` if it can.
#[cold]
fn new_token(file: Option<BorrowedFd<'_>>) -> Token {
    let token = u64::from(process::id()) << PID_SHIFT & PID
        | multi_runtime::random() & RANDOM
        | u64::from(generation()) & GENERATION;
    match file.zip(write_lock(token)) {
        Some((file, lock)) if fcntl(file, FcntlArg::F_SETLK(&lock)).is_ok() => token,
        _ => token & !RANDOM | PID_ONLY,
    }
}

/// Describes a write lock on the byte of `token`.
fn write_lock(token: Token) -> Option<libc::flock> {
    // SAFETY: all zeros is a valid `flock`, whose fields vary by platform.
    let mut lock: libc::flock = unsafe { mem::zeroed() };
    lock.l_type = libc::F_WRLCK as _;
    lock.l_whence = libc::SEEK_SET as _;
    lock.l_start = token.try_into().ok()?;
    lock.l_len = 1;
    Some(lock)
}
