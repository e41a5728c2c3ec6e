//! Files that have no name, and descriptors that keep out of the host program's way.

use nix::fcntl::OFlag;
use nix::sys::mman::{shm_open, shm_unlink};
use nix::sys::stat::Mode;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Instant;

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

/// Moves a descriptor off the numbers of the standard streams. A host that has closed one of those
/// may yet write to it, or open it again.
pub fn above_stdio(fd: OwnedFd) -> io::Result<OwnedFd> {
    match fd.as_raw_fd() {
        // A copy is numbered from 3.
        0..=2 => fd.try_clone(),
        _ => Ok(fd),
    }
}

/// Bits that differ between calls and between processes.
pub fn random() -> u64 {
    // A forked child inherits the hasher's keys, so the pid and the time go in too.
    RandomState::new().hash_one((std::process::id(), Instant::now()))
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

fn unlinked(purpose: Purpose) -> io::Result<OwnedFd> {
    // macOS allows 31 bytes for the name of shared memory.
    let name = format!("multi-{:016x}", random());
    if purpose == Purpose::Memory {
        let (name, flags) = (
            format!("/{name}"),
            OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL,
        );
        let fd = shm_open(&*name, flags, Mode::S_IRUSR | Mode::S_IWUSR)?;
        shm_unlink(&*name)?;
        return Ok(fd);
    }
    let path = std::env::temp_dir().join(name);
    let file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&path)?;
    fs::remove_file(path).map(|()| file.into())
}
