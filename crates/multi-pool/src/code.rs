//! Naming a function to another copy of the executable.
//!
//! The OS loads each copy at another address, but moves all of its code together. So a function is
//! named by its distance from one of ours.

use crate::briefing::Identity;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_os::Executable;

/// A function's address may differ between the places that take it, so it is taken once, here.
static LANDMARK: fn(&Executable) -> Identity = identity;

fn landmark() -> *const () {
    *std::hint::black_box(&LANDMARK) as *const ()
}

/// The name of the function at `address`.
#[inline]
pub(crate) fn name_of(address: *const ()) -> Result<usize, Failure> {
    if multi_os::is_in_executable(address.addr()) {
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
pub(crate) unsafe fn function<F: Copy>(name: usize) -> F {
    const { assert!(size_of::<F>() == size_of::<*const ()>()) };
    // SAFETY: the same build has the same function at the same distance.
    unsafe { std::mem::transmute_copy(&landmark().wrapping_byte_add(name)) }
}

/// Whether this library is part of the executable, so that a copy of that has it.
pub(crate) fn is_in_executable() -> bool {
    multi_os::is_in_executable(landmark().addr())
}

/// The file, and the distance between two functions in it.
pub(crate) fn identity(executable: &Executable) -> Identity {
    let other = (multi_os::is_privileged as fn() -> bool) as usize;
    (executable.identity, other.wrapping_sub(landmark().addr()))
}
