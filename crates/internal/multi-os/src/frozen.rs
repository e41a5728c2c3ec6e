//! Bytes in a file that no process can change.

use crate::file::{self, above_stdio, memfd};
use crate::{Attachment, Mapping};
use multi_runtime::prefer_huge_pages;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::mman::shm_open;
use nix::sys::stat::{Mode, fstat};
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// [`FrozenBytes::build`] frees its buffer in multiples of this, which is a multiple of any page.
const LEAST_STEP: usize = 1 << 20;

/// A mapped file of one byte or more. It is sealed, or where the OS has no seals, it has no name and
/// is open only for reading.
#[derive(Debug)]
pub struct FrozenBytes {
    /// It is at least as long as the mapping.
    file: Attachment,
    mapping: Mapping,
}

/// A fork inherits it.
static IS_FORBIDDEN: AtomicBool = AtomicBool::new(false);

impl FrozenBytes {
    /// Says that the OS will refuse this process any new one.
    pub fn forbid() {
        IS_FORBIDDEN.store(true, Relaxed);
    }

    /// Whether one of `len` bytes can be made at all.
    pub fn is_possible(len: usize) -> bool {
        len > 0 && !IS_FORBIDDEN.load(Relaxed)
    }

    /// Copies `bytes` into a new file.
    pub fn from_slice(bytes: &[u8]) -> io::Result<Self> {
        Self::create(bytes.len(), |file| write_at(file, bytes, 0))
    }

    /// Has `fill` write a private buffer of `len` zeros, and frees that step by step as it copies
    /// it into a new file.
    pub fn build(len: usize, fill: impl FnOnce(&mut [u8]) -> io::Result<()>) -> io::Result<Self> {
        let mut bytes = zeros(len)?;
        fill(&mut bytes)?;
        let step = (len / 16).max(1).next_multiple_of(LEAST_STEP);
        Self::create(len, |file| {
            for start in (0..len).step_by(step).rev() {
                write_at(file, &bytes[start..], start)?;
                bytes.truncate(start);
                bytes.shrink_to_fit();
            }
            Ok(())
        })
    }

    /// The first `len` bytes of a file from another process. They are copied into a new file if
    /// some process could still change them.
    pub fn receive(file: Attachment, len: usize) -> io::Result<Self> {
        // The seals come first, or the file could shrink after it was measured.
        let fd = file.as_fd();
        let is_frozen = memfd::is_frozen(fd) || file.is_trusted() && is_read_only_and_nameless(fd);
        // A file of holes costs its sender nothing, and would cost this process all of its length.
        let is_paid_for = || fstat(fd).is_ok_and(|it| it.st_blocks as u64 >= len as u64 / 512);
        let is_refused = file.is_from_confined() && !(is_frozen && is_paid_for());
        if len == 0 || is_refused || file::size(fd)? < len as u64 {
            let message = format!("its descriptor is not that of a buffer of {len} bytes");
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        match is_frozen {
            true => Self::map(file, len),
            false => Self::build(len, |bytes| read_start(fd, bytes)),
        }
    }

    fn create(len: usize, write: impl FnOnce(&File) -> io::Result<()>) -> io::Result<Self> {
        let (writer, reader) = match memfd::create() {
            Ok(writer) => (writer, None),
            Err(_) => {
                let reopen = |name: &str| shm_open(name, OFlag::O_RDONLY, Mode::empty());
                let (writer, reader) = file::posix_memory(reopen)?;
                (writer, Some(above_stdio(reader?)?))
            }
        };
        let writer = file::with_len(writer, len)?;
        write(&writer)?;
        let frozen = match reader {
            Some(reader) => reader,
            None => memfd::freeze(writer.as_fd()).map(|()| writer.into())?,
        };
        Self::map(Attachment::own(frozen), len)
    }

    fn map(file: Attachment, len: usize) -> io::Result<Self> {
        let mapping = Mapping::read_only(file.as_fd(), len)?;
        Ok(Self { file, mapping })
    }

    /// The file, to send to another process.
    pub fn file(&self) -> &Attachment {
        &self.file
    }

    /// The contents.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the mapping lives as long as `self`, and its file never changes or shrinks.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr(), self.mapping.len()) }
    }
}

fn is_read_only_and_nameless(file: BorrowedFd<'_>) -> bool {
    fcntl(file, FcntlArg::F_GETFL).is_ok_and(|flags| flags & libc::O_ACCMODE == libc::O_RDONLY)
        && fstat(file).is_ok_and(|stat| stat.st_nlink == 0)
}

fn zeros(len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(len)?;
    prefer_huge_pages(&mut bytes);
    // Unlike `resize`, this is quick in a debug build too.
    static PAGE: [u8; 4096] = [0; 4096];
    while bytes.len() < len {
        bytes.extend_from_slice(&PAGE[..PAGE.len().min(len - bytes.len())]);
    }
    Ok(bytes)
}

/// On Linux a mapping would turn a lack of memory into SIGBUS. On macOS there is no other way.
fn write_at(file: &File, bytes: &[u8], offset: usize) -> io::Result<()> {
    if cfg!(target_os = "linux") {
        return file.write_all_at(bytes, offset as u64);
    }
    let mapping = Mapping::of_file(file.as_fd(), offset, bytes.len())?;
    // SAFETY: the mapping is new and has this length, and nothing else uses the file yet.
    unsafe { mapping.as_ptr().copy_from(bytes.as_ptr(), bytes.len()) };
    Ok(())
}

/// Fills `bytes` from the start of a file that another process may be changing.
fn read_start(file: BorrowedFd<'_>, bytes: &mut [u8]) -> io::Result<()> {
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
