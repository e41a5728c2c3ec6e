//! Large buffers that are about to be filled.

use std::collections::TryReserveError;

/// The size from which a buffer is sure to span a huge page.
const LARGE: usize = 4 << 20;

/// As [`Vec::try_reserve`], with [`prefer_huge_pages`] for any new room.
#[inline]
pub fn reserve_to_fill<T>(vec: &mut Vec<T>, additional: usize) -> Result<(), TryReserveError> {
    if additional > vec.capacity() - vec.len() {
        vec.try_reserve(additional)?;
        prefer_huge_pages(vec);
    }
    Ok(())
}

/// As [`Vec::extend_from_slice`], but a lack of memory is an error and no abort.
#[inline]
pub fn try_extend(vec: &mut Vec<u8>, bytes: &[u8]) -> Result<(), TryReserveError> {
    reserve_to_fill(vec, bytes.len())?;
    vec.extend_from_slice(bytes);
    Ok(())
}

/// Asks for huge pages under a large `vec`, since page faults are most of the time that it takes to
/// fill new memory. Where the OS has none, nothing changes.
pub fn prefer_huge_pages<T>(vec: &mut Vec<T>) {
    let len = vec.capacity() * size_of::<T>();
    if len >= LARGE {
        advise(vec.as_mut_ptr().cast(), len);
    }
}

#[cfg(target_os = "linux")]
fn advise(start: *mut std::ffi::c_void, len: usize) {
    use nix::sys::mman::{MmapAdvise, madvise};
    use nix::unistd::{SysconfVar, sysconf};
    let Ok(Some(page)) = sysconf(SysconfVar::PAGE_SIZE) else {
        return;
    };
    // Advice for less than all its pages would split the mapping, which then could not grow.
    let before = start.addr() % page as usize;
    if let Some(first) = std::ptr::NonNull::new(start.wrapping_byte_sub(before)) {
        // SAFETY: this advice changes neither the contents of memory nor who may use it.
        let _ = unsafe { madvise(first, before + len, MmapAdvise::MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise(_: *mut std::ffi::c_void, _: usize) {}
