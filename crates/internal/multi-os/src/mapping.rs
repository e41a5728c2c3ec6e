//! Memory that several processes see.

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};
use std::ffi::c_void;
use std::io;
use std::num::NonZero;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;

#[cfg(target_os = "linux")]
use libc::{MADV_DOFORK as INHERIT, MADV_DONTFORK as KEEP, madvise as inherit};
#[cfg(target_os = "macos")]
use libc::{VM_INHERIT_NONE as KEEP, VM_INHERIT_SHARE as INHERIT};
#[cfg(target_os = "macos")]
unsafe extern "C" {
    #[link_name = "minherit"]
    fn inherit(address: *mut c_void, len: usize, mode: i32) -> i32;
}

const ACCESS: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);

/// A page-aligned shared mapping, unmapped on drop. Pages cost memory only once touched.
///
/// Another process may write to it at any time, so it hands out raw pointers only.
#[derive(Debug)]
pub struct Mapping {
    start: NonNull<c_void>,
    len: usize,
}

// SAFETY: a mapping belongs to the process, not to a thread, and this type never reads or writes it.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Zeroed memory that children forked later share.
    pub fn anonymous(len: usize) -> io::Result<Self> {
        let size = NonZero::new(len).ok_or(Errno::EINVAL)?;
        // SAFETY: without MAP_FIXED the kernel picks unused addresses, so nothing is overwritten.
        let start = unsafe { mmap_anonymous(None, size, ACCESS, MapFlags::MAP_SHARED) }?;
        Ok(Self { start, len })
    }

    /// A part of a shared-memory file. `offset` must be a multiple of the page size.
    pub fn of_file(file: BorrowedFd<'_>, offset: usize, len: usize) -> io::Result<Self> {
        let size = NonZero::new(len).ok_or(Errno::EINVAL)?;
        let offset = offset.try_into().map_err(io::Error::other)?;
        // SAFETY: as in `anonymous`.
        let start = unsafe { mmap(None, size, ACCESS, MapFlags::MAP_SHARED, file, offset) }?;
        Ok(Self { start, len })
    }

    /// The start of a shared-memory file, which must not be written through the pointer.
    pub(crate) fn read_only(file: BorrowedFd<'_>, len: usize) -> io::Result<Self> {
        let size = NonZero::new(len).ok_or(Errno::EINVAL)?;
        // Before 6.7 Linux refuses to share a sealed file, and macOS maps shared memory no other
        // way. Pages that are only read are shared in either case.
        let flags = match cfg!(target_os = "linux") {
            true => MapFlags::MAP_PRIVATE,
            false => MapFlags::MAP_SHARED,
        };
        // SAFETY: as in `anonymous`.
        let start = unsafe { mmap(None, size, ProtFlags::PROT_READ, flags, file, 0) }?;
        Ok(Self { start, len })
    }

    /// Says whether children forked later get the pages in `range`. At first they do.
    ///
    /// # Safety
    ///
    /// A child must use only the pages that it has got, and unless that is all, never drop the mapping.
    pub unsafe fn set_inherited(&self, range: Range<usize>, is_inherited: bool) {
        assert!(range.end <= self.len);
        let mode = if is_inherited { INHERIT } else { KEEP };
        // SAFETY: the range lies in the mapping, and the caller answers for children.
        unsafe { inherit(self.as_ptr().add(range.start).cast(), range.len(), mode) };
    }

    /// Puts zeros of this process's own in its place, so that a fork keeps nothing of it.
    ///
    /// # Safety
    ///
    /// What refers to it must be content with zeros, as with anything that another process may write.
    pub unsafe fn make_private(&self) -> io::Result<()> {
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED;
        let size = NonZero::new(self.len).ok_or(Errno::EINVAL)?;
        // SAFETY: the range is this mapping's, and stays valid.
        unsafe { mmap_anonymous(Some(self.start.addr()), size, ACCESS, flags) }?;
        Ok(())
    }

    /// Its size in bytes.
    #[expect(clippy::len_without_is_empty, reason = "it is never empty")]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Its first byte.
    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.start.as_ptr().cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` gave, and pointers into it do not outlive `self`.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}
