//! Naming a function to another copy of the executable.
//!
//! The OS loads each copy at another address, but moves all of its code together. So a function is
//! named by its distance from one of ours.

use crate::sys;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;

/// A function's address may differ between the places that take it, so it is taken once, here.
static LANDMARK: fn() -> io::Result<String> = identity;

fn landmark() -> *const () {
    *std::hint::black_box(&LANDMARK) as *const ()
}

/// The name of the function at `address`.
pub(super) fn name_of(address: *const ()) -> Result<usize, Failure> {
    if sys::is_in_executable(address.addr()) {
        return Ok(address.addr().wrapping_sub(landmark().addr()));
    }
    let message = "the function lives in a shared library, where a worker cannot find it; \
        call it from a function in the executable, and pass that";
    Err(Failure::text(ErrorKind::NotStarted, message))
}

/// The function with this `name`, as the function pointer type `F`.
///
/// # Safety
///
/// `name` must come from [`name_of`], in a process with the same [`identity`], for an `F`.
pub(super) unsafe fn function<F: Copy>(name: usize) -> F {
    const { assert!(size_of::<F>() == size_of::<*const ()>()) };
    // SAFETY: the same build has the same function at the same distance.
    unsafe { std::mem::transmute_copy(&landmark().wrapping_byte_add(name)) }
}

/// Whether this library is part of the executable, so that a copy of that has it.
pub(super) fn is_in_executable() -> bool {
    sys::is_in_executable(landmark().addr())
}

/// Text that is equal in two processes only if they run the same build.
pub(super) fn identity() -> io::Result<String> {
    let file = fs::metadata(sys::executable()?)?;
    // Linux lets nobody write to a running executable, and `touch` would change its time.
    let written = if cfg!(target_os = "linux") {
        (0, 0)
    } else {
        (file.mtime(), file.mtime_nsec())
    };
    let layout = (super::init as fn() as usize).wrapping_sub(landmark().addr());
    Ok(format!(
        "{:x}.{:x}.{:x}.{:x}.{:x}.{layout:x}",
        file.dev(),
        file.ino(),
        file.size(),
        written.0,
        written.1
    ))
}
