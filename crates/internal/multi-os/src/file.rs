//! Files that have no name, and descriptors that keep out of the host program's way.

use multi_runtime::random;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::mman::{shm_open, shm_unlink};
use nix::sys::stat::{Mode, fstat};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

/// What a nameless file is for. It matters only where there is no `memfd_create`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Mapping, so it must be in memory.
    Memory,
    /// `fcntl` locks, which macOS has only for real files.
    Locks,
}

/// An empty file with no name in any file system. It is closed on exec.
pub fn nameless(purpose: Purpose) -> io::Result<File> {
    let file = memfd().or_else(|_| unlinked(purpose))?;
    above_stdio(file).map(File::from)
}

/// A nameless file in memory, for contents that are written once.
#[derive(Debug)]
pub struct WriteOnce {
    /// The file, open for writing.
    pub writer: File,
    /// Where there are no seals, the file opened again for reading only.
    reader: Option<OwnedFd>,
}

impl WriteOnce {
    /// A file of `len` zeros.
    pub fn new(len: usize) -> io::Result<Self> {
        let (writer, reader) = match memfd() {
            Ok(file) => (file, None),
            Err(_) => {
                let reopen = |name: &str| shm_open(name, OFlag::O_RDONLY, Mode::empty());
                let (file, reader) = shared_memory(reopen)?;
                (file, Some(above_stdio(reader?)?))
            }
        };
        let writer = File::from(above_stdio(writer)?);
        writer.set_len(len as u64)?;
        Ok(Self { writer, reader })
    }

    /// A descriptor through which the file can be neither changed nor resized.
    pub fn finish(self) -> io::Result<OwnedFd> {
        match self.reader {
            Some(reader) => Ok(reader),
            None => seals::freeze(self.writer.as_fd()).map(|()| self.writer.into()),
        }
    }
}

/// A nameless file of `len` bytes that can be both mapped and locked. Where the OS has seals, no
/// process can resize it.
pub fn lockable_memory(len: usize) -> io::Result<File> {
    let file = nameless(Purpose::Locks)?;
    file.set_len(len as u64)?;
    let _ = seals::fix_size(file.as_fd());
    Ok(file)
}

/// The size of a file in bytes.
pub fn size(file: BorrowedFd<'_>) -> io::Result<u64> {
    Ok(fstat(file)?.st_size as u64)
}

/// Whether it is like what [`WriteOnce`] gives where there are no seals.
pub fn is_read_only_and_nameless(file: BorrowedFd<'_>) -> bool {
    fcntl(file, FcntlArg::F_GETFL).is_ok_and(|flags| flags & libc::O_ACCMODE == libc::O_RDONLY)
        && fstat(file).is_ok_and(|stat| stat.st_nlink == 0)
}

/// Linux's seals, which forbid changes to a file in memory.
#[cfg(all(target_os = "linux", not(multi_portable)))]
pub mod seals {
    use nix::fcntl::{FcntlArg, SealFlag, fcntl};
    use std::io;
    use std::os::fd::BorrowedFd;

    const SIZE: SealFlag = SealFlag::F_SEAL_SHRINK.union(SealFlag::F_SEAL_GROW);
    const FROZEN: SealFlag = SIZE.union(SealFlag::F_SEAL_WRITE);

    pub(super) fn fix_size(file: BorrowedFd<'_>) -> io::Result<()> {
        fcntl(file, FcntlArg::F_ADD_SEALS(SIZE | SealFlag::F_SEAL_SEAL))?;
        Ok(())
    }

    pub(super) fn freeze(file: BorrowedFd<'_>) -> io::Result<()> {
        fcntl(file, FcntlArg::F_ADD_SEALS(FROZEN))?;
        Ok(())
    }

    /// Whether the kernel keeps every process from changing or resizing the file.
    pub fn is_frozen(file: BorrowedFd<'_>) -> bool {
        fcntl(file, FcntlArg::F_GET_SEALS)
            .is_ok_and(|seals| SealFlag::from_bits_truncate(seals).contains(FROZEN))
    }
}

/// Linux's seals, which forbid changes to a file in memory.
#[cfg(any(not(target_os = "linux"), multi_portable))]
pub mod seals {
    use std::io;
    use std::os::fd::BorrowedFd;

    pub(super) use freeze as fix_size;

    pub(super) fn freeze(_: BorrowedFd<'_>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// No file is, where there are no seals.
    pub fn is_frozen(_: BorrowedFd<'_>) -> bool {
        false
    }
}

/// Moves a descriptor off the numbers of the standard streams. A host that has closed one of those
/// may yet write to it, or open it again.
pub fn above_stdio(fd: OwnedFd) -> io::Result<OwnedFd> {
    match fd.as_raw_fd() {
        // A copy is numbered from 3.
        0..=2 => fd.try_clone(),
        _ => Ok(fd),
    }
}

#[cfg(all(target_os = "linux", not(multi_portable)))]
fn memfd() -> io::Result<OwnedFd> {
    use std::os::fd::FromRawFd;
    // The C library's own wrapper, which `nix` calls, is newer than the oldest glibc that Rust allows.
    let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
    // SAFETY: the name ends in a NUL.
    let fd = unsafe { libc::syscall(libc::SYS_memfd_create, c"multi".as_ptr(), flags) };
    let fd = nix::errno::Errno::result(fd)?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

#[cfg(any(not(target_os = "linux"), multi_portable))]
fn memfd() -> io::Result<OwnedFd> {
    Err(io::ErrorKind::Unsupported.into())
}

/// macOS allows 31 bytes for the name of shared memory.
fn new_name() -> String {
    format!("multi-{:016x}", random())
}

/// New POSIX shared memory, and what `while_named` made of its name before that was removed.
fn shared_memory<R>(while_named: impl FnOnce(&str) -> R) -> io::Result<(OwnedFd, R)> {
    let name = format!("/{}", new_name());
    let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL;
    let fd = shm_open(&*name, flags, Mode::S_IRUSR | Mode::S_IWUSR)?;
    let made = while_named(&name);
    shm_unlink(&*name)?;
    Ok((fd, made))
}

fn unlinked(purpose: Purpose) -> io::Result<OwnedFd> {
    if purpose == Purpose::Memory {
        return shared_memory(|_| ()).map(|(fd, ())| fd);
    }
    let path = std::env::temp_dir().join(new_name());
    let file = File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&path)?;
    fs::remove_file(path).map(|()| file.into())
}
