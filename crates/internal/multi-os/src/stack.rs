//! How much of this thread's stack is left.

use std::cell::Cell;

thread_local! {
    /// The lowest and highest address. A forked child has the same stack, so it may keep them.
    static BOUNDS: Cell<Option<(usize, usize)>> = const { Cell::new(None) };
}

/// The bytes below the caller's frame, or `None` on a stack that is not the thread's own, such as a
/// coroutine's.
#[inline(never)]
pub fn left() -> Option<usize> {
    let here = pointer();
    let (low, high) = BOUNDS.get().unwrap_or_else(|| {
        let found = bounds(here).unwrap_or_default();
        BOUNDS.set(Some(found));
        found
    });
    (low..high).contains(&here).then(|| here - low)
}

/// The address of a local would not do: AddressSanitizer keeps those on its heap.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[inline(always)]
fn pointer() -> usize {
    let here;
    // SAFETY: it only copies a register.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("mov {}, rsp", out(reg) here, options(nomem, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("mov {}, sp", out(reg) here, options(nomem, preserves_flags));
    }
    here
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
#[inline(always)]
fn pointer() -> usize {
    std::ptr::from_ref(std::hint::black_box(&0_u8)).addr()
}

#[cfg(target_os = "linux")]
#[cold]
fn bounds(here: usize) -> Option<(usize, usize)> {
    // A child forked from another thread has the id of a main thread, but not its stack.
    first_stack()
        .filter(|&(low, high)| (low..high).contains(&here))
        .or_else(pthread_stack)
}

/// The stack that the kernel made at `exec`. Asked about it, glibc needs a descriptor and `/proc`,
/// and musl tells only how far it has grown.
#[cfg(target_os = "linux")]
fn first_stack() -> Option<(usize, usize)> {
    use nix::sys::resource::{Resource, getrlimit};

    /// Stands in for no limit, so that other stacks are not taken for a part of this one.
    const MOST: usize = 1 << 30;
    /// The program's path is the last thing on the stack.
    const LONGEST_PATH: usize = libc::PATH_MAX as usize;

    if !crate::is_main_thread() {
        return None;
    }
    // SAFETY: it takes any number, and only reads what the kernel passed at `exec`.
    let path = unsafe { libc::getauxval(libc::AT_EXECFN) } as usize;
    let (limit, _) = getrlimit(Resource::RLIMIT_STACK).ok()?;
    let size = usize::try_from(limit).map_or(MOST, |limit| limit.min(MOST));
    Some(((path + LONGEST_PATH).checked_sub(size)?, path))
}

#[cfg(target_os = "linux")]
fn pthread_stack() -> Option<(usize, usize)> {
    let mut attributes = std::mem::MaybeUninit::uninit();
    let attributes = attributes.as_mut_ptr();
    let (mut low, mut size, mut guard) = (std::ptr::null_mut(), 0, 0);
    // SAFETY: the attributes are read and destroyed only once the first call has filled them.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes) != 0 {
            return None;
        }
        libc::pthread_attr_getstack(attributes, &raw mut low, &raw mut size);
        libc::pthread_attr_getguardsize(attributes, &raw mut guard);
        libc::pthread_attr_destroy(attributes);
    }
    // Before 2.27, glibc counts the guard as stack.
    Some((low.addr() + guard, low.addr() + size))
}

#[cfg(target_vendor = "apple")]
#[cold]
fn bounds(_: usize) -> Option<(usize, usize)> {
    // SAFETY: both take any living thread.
    let (high, size) = unsafe {
        let thread = libc::pthread_self();
        let high = libc::pthread_get_stackaddr_np(thread);
        (high.addr(), libc::pthread_get_stacksize_np(thread))
    };
    Some((high.checked_sub(size)?, high))
}
