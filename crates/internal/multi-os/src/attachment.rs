//! A shared descriptor that is safe to close beside `fcntl` locks.
//!
//! A process loses its locks on a file when it closes *any* descriptor of that file, and copies
//! keep arriving in messages. So this module lists the locks that the process holds. A close waits
//! until nobody relies on the file's lock and strikes it off, and the next user takes a new one.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use multi_runtime::{Lock, LockGuard, PerProcess};
use nix::sys::stat::{SFlag, fstat};

/// Tells one open file from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId {
    device: u64,
    inode: u64,
    regular: bool,
}

impl FileId {
    /// That of the file which `fd` is open on now.
    #[allow(clippy::unnecessary_cast, reason = "the types vary by platform")]
    pub fn of(fd: impl AsFd) -> io::Result<Self> {
        let stat = fstat(fd)?;
        Ok(Self {
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            regular: stat.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFREG.bits(),
        })
    }

    /// The part of the list of locks that this file belongs to. Like the locks themselves, the
    /// list is empty in a forked child.
    fn locks(self) -> LockGuard<'static, Locks> {
        const SHARDS: usize = 31;
        static LOCKS: PerProcess<[Lock<Locks>; SHARDS]> = PerProcess::new();
        LOCKS.get()[self.inode as usize % SHARDS].lock()
    }
}

/// Files, each with the number of the byte that this process has locked in it.
type Locks = Vec<(FileId, u64)>;

/// One descriptor of a message. Clones share it, and the last one closes it.
#[derive(Clone, Debug)]
pub struct Attachment(Arc<Owner>);

#[derive(Debug)]
struct Owner {
    /// `None` only once it is closed or given away.
    fd: Option<OwnedFd>,
    id: Option<FileId>,
    source: Source,
    is_channel: AtomicBool,
}

#[derive(Debug)]
enum Source {
    /// This process, or its parent.
    Trusted,
    /// A worker, which may have crashed.
    Worker,
    /// One that may have been taken over. Its value may stand for the descriptor so many more times.
    Confined(AtomicUsize),
}

/// For a descriptor just received from a process that may have crashed.
impl From<OwnedFd> for Attachment {
    fn from(fd: OwnedFd) -> Self {
        Self::received(fd, Source::Worker)
    }
}

impl Attachment {
    /// For a descriptor that a worker has just received from its parent. A buffer in it is mapped
    /// even where the OS cannot seal it.
    pub fn from_parent(fd: OwnedFd) -> Self {
        Self::received(fd, Source::Trusted)
    }

    /// For one of `count` descriptors that have come from a confined worker.
    pub fn from_confined(fd: OwnedFd, count: usize) -> Self {
        /// Each use in a value takes a descriptor or a mapping.
        const USES: usize = 1000;
        Self::received(fd, Source::Confined((USES / count).into()))
    }

    /// Moves the descriptor off the standard streams' numbers, if there is another to be had.
    fn received(fd: OwnedFd, source: Source) -> Self {
        match (fd.as_raw_fd() <= 2).then(|| fd.try_clone()) {
            Some(Ok(copy)) => {
                drop(Self::own(fd));
                Self::new(copy, source)
            }
            _ => Self::new(fd, source),
        }
    }

    /// For a descriptor that this process has opened.
    pub fn own(fd: OwnedFd) -> Self {
        Self::new(fd, Source::Trusted)
    }

    fn new(fd: OwnedFd, source: Source) -> Self {
        Self(Arc::new(Owner {
            id: FileId::of(&fd).ok(),
            fd: Some(fd),
            source,
            is_channel: false.into(),
        }))
    }

    /// Whether it was made here or by the parent, so that no crashed process kept a way to write.
    pub(crate) fn is_trusted(&self) -> bool {
        matches!(self.0.source, Source::Trusted)
    }

    /// Whether it has come from a confined worker.
    pub fn is_from_confined(&self) -> bool {
        matches!(self.0.source, Source::Confined(_))
    }

    /// Counts a use in a value. False if that is one too many.
    pub fn take_use(&self) -> bool {
        match &self.0.source {
            Source::Confined(left) => left.fetch_sub(1, Relaxed).cast_signed() > 0,
            _ => true,
        }
    }

    /// Says that it is the memory of a channel, which each process that has it can write.
    pub fn set_channel(&self) {
        self.0.is_channel.store(true, Relaxed);
    }

    /// Whether [`set_channel`](Self::set_channel) has been called.
    pub fn is_channel(&self) -> bool {
        self.0.is_channel.load(Relaxed)
    }

    /// Whether both are clones of one attachment.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The descriptor, or a duplicate if a message still holds it.
    pub fn into_fd(mut self) -> io::Result<OwnedFd> {
        match Arc::get_mut(&mut self.0).and_then(|owner| owner.fd.take()) {
            Some(fd) => Ok(fd),
            None => self.as_fd().try_clone_to_owned(),
        }
    }

    /// The file that it was open on when it was made.
    pub fn id(&self) -> Option<FileId> {
        self.0.id
    }

    /// The number of the byte that this process has locked in the file. If there is none, `lock` must take one
    /// that it has never used before, and give its number.
    ///
    /// Hold the result briefly, and drop no attachment meanwhile.
    pub fn locked_byte(&self, lock: impl FnOnce() -> u64) -> Option<(u64, LockedByte)> {
        let id = self.id()?;
        let mut locks = id.locks();
        let listed = locks.iter().find(|(file, _)| *file == id).copied();
        let (_, number) = listed.unwrap_or_else(|| {
            let entry = (id, lock());
            locks.push(entry);
            entry
        });
        Some((number, LockedByte { _locks: locks }))
    }
}

/// Keeps this process from losing its lock on a file.
#[derive(Debug)]
pub struct LockedByte {
    _locks: LockGuard<'static, Locks>,
}

impl AsFd for Attachment {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0
            .fd
            .as_ref()
            .expect("it is open until dropped")
            .as_fd()
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let Some(fd) = self.fd.take() else { return };
        let mut locks = self.id.filter(|id| id.regular).map(FileId::locks);
        if let Some(locks) = &mut locks {
            locks.retain(|(file, _)| Some(*file) != self.id);
        }
        if FileId::of(&fd).ok() == self.id {
            drop(fd);
        } else {
            // A task has closed it, and the number may be somebody else's by now.
            let _ = fd.into_raw_fd();
        }
    }
}
