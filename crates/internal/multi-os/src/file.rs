//! Files that have no name, and descriptors that keep out of the host program's way.
//!
//! A file that would be larger than `ulimit -f` is an error of the kind `FileTooLarge`.

use crate::Mapping;
use multi_runtime::random;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::mman::{shm_open, shm_unlink};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{Mode, fstat};
use std::fs::{self, File};
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

/// A nameless file of `len` zeros in memory. It is closed on exec.
pub fn memory(len: usize) -> io::Result<File> {
    let fd = memfd().or_else(|_| posix_memory(|_| ()).map(|(fd, ())| fd))?;
    with_len(fd, len)
}

/// As [`memory`], for a file that takes `fcntl` locks too. macOS has those only for real files.
/// Where the OS has seals, no process can resize it.
pub fn lockable_memory(len: usize) -> io::Result<File> {
    let file = with_len(memfd().or_else(|_| temporary_file())?, len)?;
    let _ = seals::fix_size(file.as_fd());
    Ok(file)
}

/// Gives a new file its size. Every file of the library passes through here, and none is written
/// past its end, since the OS answers a size over `ulimit -f` with a fatal SIGXFSZ.
fn with_len(fd: OwnedFd, len: usize) -> io::Result<File> {
    let (limit, _) = getrlimit(Resource::RLIMIT_FSIZE)?;
    if len as u64 > limit {
        let message = format!(
            "{len} bytes of shared memory are over the limit on file size; raise `ulimit -f`"
        );
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    let file = File::from(above_stdio(fd)?);
    file.set_len(len as u64)?;
    Ok(file)
}

/// A nameless file in memory, for contents that are written once.
#[derive(Debug)]
pub struct WriteOnce {
    writer: File,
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
                let (file, reader) = posix_memory(reopen)?;
                (file, Some(above_stdio(reader?)?))
            }
        };
        let writer = with_len(writer, len)?;
        Ok(Self { writer, reader })
    }

    /// Writes `bytes`, which must lie inside the file. `offset` must be a multiple of the page size.
    pub fn write_at(&self, bytes: &[u8], offset: usize) -> io::Result<()> {
        // A mapping would turn a lack of memory into SIGBUS, but macOS has no other way.
        if cfg!(target_os = "linux") {
            return self.writer.write_all_at(bytes, offset as u64);
        }
        let mapping = Mapping::of_file(self.writer.as_fd(), offset, bytes.len())?;
        // SAFETY: the mapping is new and has this length, and nothing else uses the file yet.
        unsafe { mapping.as_ptr().copy_from(bytes.as_ptr(), bytes.len()) };
        Ok(())
    }

    /// A descriptor through which the file can be neither changed nor resized.
    pub fn finish(self) -> io::Result<OwnedFd> {
        match self.reader {
            Some(reader) => Ok(reader),
            None => seals::freeze(self.writer.as_fd()).map(|()| self.writer.into()),
        }
    }
}

/// Fills `bytes` from the start of a file that another process may be changing.
pub fn read_start(file: BorrowedFd<'_>, bytes: &mut [u8]) -> io::Result<()> {
    if cfg!(target_os = "linux") {
        // SAFETY: the descriptor is open for this call, and this `File` never closes it.
        let file = ManuallyDrop::new(unsafe { File::from_raw_fd(file.as_raw_fd()) });
        return file.read_exact_at(bytes, 0);
    }
    // On macOS shared memory can only be mapped, and cannot shrink.
    let mapping = Mapping::read_only(file, bytes.len())?;
    // SAFETY: the mapping has this length. A race changes only which bytes are copied.
    unsafe { mapping.as_ptr().copy_to(bytes.as_mut_ptr(), bytes.len()) };
    Ok(())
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
fn posix_memory<R>(while_named: impl FnOnce(&str) -> R) -> io::Result<(OwnedFd, R)> {
    let name = format!("/{}", new_name());
    let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL;
    let fd = shm_open(&*name, flags, Mode::S_IRUSR | Mode::S_IWUSR)?;
    let made = while_named(&name);
    shm_unlink(&*name)?;
    Ok((fd, made))
}

fn temporary_file() -> io::Result<OwnedFd> {
    let path = std::env::temp_dir().join(new_name());
    let file = File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&path)?;
    fs::remove_file(path).map(|()| file.into())
}
