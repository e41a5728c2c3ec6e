//! Files that have no name, and descriptors that keep out of the host program's way.
//!
//! A file that would be larger than `ulimit -f` is an error of the kind `FileTooLarge`.

use multi_runtime::random;
use nix::fcntl::OFlag;
use nix::sys::mman::{shm_open, shm_unlink};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{Mode, fstat};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

/// A nameless file of `len` zeros in memory. It is closed on exec.
pub fn memory(len: usize) -> io::Result<File> {
    let fd = memfd::create().or_else(|_| posix_memory(|_| ()).map(|(fd, ())| fd))?;
    with_len(fd, len)
}

/// As [`memory`], for a file that takes `fcntl` locks too. macOS has those only for real files.
/// Where the OS has seals, no process can resize it.
pub fn lockable_memory(len: usize) -> io::Result<File> {
    let file = with_len(memfd::create().or_else(|_| temporary_file())?, len)?;
    let _ = memfd::fix_size(file.as_fd());
    Ok(file)
}

/// Gives a new file its size. Every file of the library passes through here, and none is written
/// past its end, since the OS answers a size over `ulimit -f` with a fatal SIGXFSZ.
pub(crate) fn with_len(fd: OwnedFd, len: usize) -> io::Result<File> {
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

/// The size of a file in bytes.
pub fn size(file: BorrowedFd<'_>) -> io::Result<u64> {
    Ok(fstat(file)?.st_size as u64)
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

/// Linux's files in memory, with the seals that forbid changes to one.
#[cfg(all(target_os = "linux", not(multi_portable)))]
pub(crate) mod memfd {
    use nix::fcntl::{FcntlArg, SealFlag, fcntl};
    use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};

    const SIZE: SealFlag = SealFlag::F_SEAL_SHRINK.union(SealFlag::F_SEAL_GROW);
    const FROZEN: SealFlag = SIZE.union(SealFlag::F_SEAL_WRITE);

    pub fn create() -> nix::Result<OwnedFd> {
        // The C library's wrapper, which `nix` calls, is newer than the oldest glibc that Rust allows.
        let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
        // SAFETY: the name ends in a NUL.
        let fd = unsafe { libc::syscall(libc::SYS_memfd_create, c"multi".as_ptr(), flags) };
        let fd = nix::errno::Errno::result(fd)?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
    }

    pub fn fix_size(file: BorrowedFd<'_>) -> nix::Result<()> {
        fcntl(file, FcntlArg::F_ADD_SEALS(SIZE | SealFlag::F_SEAL_SEAL)).map(drop)
    }

    pub fn freeze(file: BorrowedFd<'_>) -> nix::Result<()> {
        fcntl(file, FcntlArg::F_ADD_SEALS(FROZEN)).map(drop)
    }

    /// Whether the kernel keeps every process from changing or resizing the file.
    pub fn is_frozen(file: BorrowedFd<'_>) -> bool {
        fcntl(file, FcntlArg::F_GET_SEALS)
            .is_ok_and(|seals| SealFlag::from_bits_truncate(seals).contains(FROZEN))
    }
}

#[cfg(any(not(target_os = "linux"), multi_portable))]
pub(crate) mod memfd {
    use std::os::fd::{BorrowedFd, OwnedFd};

    pub use freeze as fix_size;

    pub fn create() -> nix::Result<OwnedFd> {
        Err(nix::Error::ENOSYS)
    }

    pub fn freeze(_: BorrowedFd<'_>) -> nix::Result<()> {
        Err(nix::Error::ENOSYS)
    }

    pub fn is_frozen(_: BorrowedFd<'_>) -> bool {
        false
    }
}

/// macOS allows 31 bytes for the name of shared memory.
fn new_name() -> String {
    format!("multi-{:016x}", random())
}

/// New POSIX shared memory, and what `while_named` made of its name before that was removed.
pub(crate) fn posix_memory<R>(while_named: impl FnOnce(&str) -> R) -> io::Result<(OwnedFd, R)> {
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
