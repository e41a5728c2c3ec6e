//! Naming a function to another copy of the program.
//!
//! The OS loads each copy of an executable or a shared library at another address, but moves all of
//! its code together. So a function is named by its distance from one of ours.

use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_os::module;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The linker's id of the build, and the distance between two functions.
type Identity = (Vec<u8>, usize);

/// A function's address may differ between the places that take it, so it is taken once, here.
static LANDMARK: fn() -> Identity = identity;

fn landmark() -> *const () {
    *std::hint::black_box(&LANDMARK) as *const ()
}

/// The name of the function at `address`.
#[inline]
pub(crate) fn name_of(address: *const ()) -> Result<usize, Failure> {
    if moves_with_landmark(address.addr()) {
        return Ok(address.addr().wrapping_sub(landmark().addr()));
    }
    let message = "the function lives in another shared library or executable than the pool, where \
        a worker cannot find it; call it from a function of your own, and pass that";
    Err(Failure::text(ErrorKind::NotStarted, message))
}

fn moves_with_landmark(address: usize) -> bool {
    // Asking is slow. A module is in one piece, so all between two of its addresses is in it.
    static LOWEST: AtomicUsize = AtomicUsize::new(usize::MAX);
    static HIGHEST: AtomicUsize = AtomicUsize::new(0);
    if (LOWEST.load(Relaxed)..=HIGHEST.load(Relaxed)).contains(&address) {
        return true;
    }
    let module_of = |address| module::with(address, |it| it.id());
    let is_inside = module_of(address) == module_of(landmark().addr());
    if is_inside {
        LOWEST.fetch_min(address, Relaxed);
        HIGHEST.fetch_max(address, Relaxed);
    }
    is_inside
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

/// That of the module which has this code.
pub(crate) fn identity() -> Identity {
    let build_id = module::with(landmark().addr(), |it| it.build_id.to_vec());
    let other = (multi_os::is_privileged as fn() -> bool) as usize;
    (
        build_id.unwrap_or_default(),
        other.wrapping_sub(landmark().addr()),
    )
}

/// It is the same in every process of one build.
pub(crate) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
