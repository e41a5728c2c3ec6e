//! A thread with a stack of our own, and asking the OS whether a thread sleeps.

use multi_runtime::spawn_pthread;
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, mprotect};
use nix::sys::resource::{Resource, getrlimit};
use std::ffi::c_void;
use std::io;
use std::num::NonZero;

/// Below a stack. It is a multiple of every system's page size.
const GUARD: usize = 64 << 10;
/// The bounds of a stack's size. The upper one stands in for no limit.
const SIZES: (u64, u64) = (256 << 10, 1 << 30);
const USUAL: u64 = 8 << 20;

/// The size of the stack that [`spawn_on_own_stack`] maps, which is what a main thread may grow to.
pub fn stack_size() -> usize {
    let soft = |resource| getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft);
    let mut limit = soft(Resource::RLIMIT_STACK);
    if limit > USUAL {
        // Unlike a main thread's, it takes its addresses at once, which the task's heap then lacks.
        limit = limit.min(soft(Resource::RLIMIT_AS) / 16).max(USUAL);
    }
    (limit.clamp(SIZES.0, SIZES.1) as usize).next_multiple_of(GUARD)
}

/// Runs `body` on a new thread, whose stack is never freed.
///
/// In a forked child glibc would reuse the stack of a thread that the fork has left behind, from
/// which a task may borrow.
///
/// # Safety
///
/// `body` must be fit to run on another thread for as long as it takes, and must not unwind.
pub unsafe fn spawn_on_own_stack<F: FnOnce()>(body: F) -> io::Result<()> {
    let size = stack_size();
    let len = NonZero::new(GUARD + size).expect("the guard has a size");
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
    // It keeps huge pages off the stack, each of which would take longer to clear than a fork does.
    #[cfg(target_os = "linux")]
    let flags = flags | MapFlags::MAP_STACK;
    // SAFETY: the mapping is new, and only the thread uses it. `spawn_pthread` passes initialized
    // attributes, and the caller answers for `body`.
    unsafe {
        let start = mmap_anonymous(None, len, access, flags)?;
        mprotect(start, GUARD, ProtFlags::PROT_NONE)?;
        let stack = start.as_ptr().byte_add(GUARD);
        let set_stack = |attributes| pthread_attr_setstack(attributes, stack, size);
        spawn_pthread(None, set_stack, body).map_err(|(error, _)| error)
    }
}

unsafe extern "C" {
    /// The `libc` crate lacks it on macOS.
    fn pthread_attr_setstack(
        attributes: *mut libc::pthread_attr_t,
        low: *mut c_void,
        size: usize,
    ) -> i32;
}

/// What the OS calls a thread of this process.
#[derive(Clone, Copy, Debug)]
pub struct ThreadId(u32);

#[cfg(target_os = "linux")]
impl ThreadId {
    /// That of the calling thread.
    pub fn current() -> Self {
        Self(nix::unistd::gettid().as_raw().cast_unsigned())
    }

    /// Whether it waits for an event, and not for a core or a page. `None` if the OS does not tell.
    pub fn is_asleep(self) -> Option<bool> {
        use std::io::{Read, Write};
        // With no allocation, which a worker at its `memory_limit` could be refused.
        let (mut path, mut stat) = ([0; 64], [0; 64]);
        write!(&mut path[..], "/proc/self/task/{}/stat", self.0).ok()?;
        let path = std::ffi::CStr::from_bytes_until_nul(&path)
            .ok()?
            .to_str()
            .ok()?;
        let len = std::fs::File::open(path).ok()?.read(&mut stat).ok()?;
        let stat = &stat[..len];
        // Its name comes first, and may have any bytes.
        Some(stat.rsplit(|&byte| byte == b')').next()?.starts_with(b" S"))
    }
}

#[cfg(target_os = "macos")]
impl ThreadId {
    /// That of the calling thread.
    pub fn current() -> Self {
        // SAFETY: the thread is this one.
        Self(unsafe { libc::pthread_mach_thread_np(libc::pthread_self()) })
    }

    /// Whether it waits for an event, and not for a core or a page. `None` if the OS does not tell.
    pub fn is_asleep(self) -> Option<bool> {
        let (flavor, mut count) = (
            libc::THREAD_BASIC_INFO as u32,
            libc::THREAD_BASIC_INFO_COUNT,
        );
        // SAFETY: all zeros is a valid `thread_basic_info`, which has that many words.
        unsafe {
            let mut info: libc::thread_basic_info = std::mem::zeroed();
            let code = libc::thread_info(self.0, flavor, (&raw mut info).cast(), &mut count);
            (code == 0).then_some(info.run_state == libc::TH_STATE_WAITING)
        }
    }
}
