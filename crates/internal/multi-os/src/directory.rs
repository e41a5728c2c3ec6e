//! Reading the current directory, which each call of a pool does.

use nix::errno::Errno;
use std::ffi::CStr;
use std::mem::MaybeUninit;

/// Calls `visit` with its path, which is empty if it has none, as after it has been deleted. Unlike
/// std, this does not allocate.
#[inline]
pub fn with_directory<R>(visit: impl FnOnce(&[u8]) -> R) -> R {
    let mut buffer = MaybeUninit::<[u8; libc::PATH_MAX as usize]>::uninit();
    // SAFETY: the call writes at most that many bytes.
    let path = unsafe { libc::getcwd(buffer.as_mut_ptr().cast(), size_of_val(&buffer)) };
    if !path.is_null() {
        // SAFETY: it has written a string that ends in a NUL.
        return visit(unsafe { CStr::from_ptr(path) }.to_bytes());
    }
    let long = (Errno::last() == Errno::ERANGE).then(std::env::current_dir);
    let long = long.and_then(Result::ok).unwrap_or_default();
    visit(long.as_os_str().as_encoded_bytes())
}
