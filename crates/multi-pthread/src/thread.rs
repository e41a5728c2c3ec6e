//! `pthread_create`, a hook that runs after a thread's other destructors, and `pthread_join`.

use crate::sys::check;
use multi_runtime::at_thread_end;
use nix::errno::Errno;
use nix::sys::pthread::{Pthread, pthread_self};
use nix::unistd::{SysconfVar, sysconf};
use std::ffi::c_void;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::{io, ptr};

/// Sizes in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub stack: usize,
    pub guard: Option<usize>,
}

/// What a thread does. A panic in either method aborts the program.
pub(crate) trait Body: Send {
    fn run(&mut self);

    /// Called on the thread, once its thread-locals have been dropped.
    fn finish(self, thread: Exiting);
}

/// A thread that runs no more of users' code. Dropping this detaches it.
pub(crate) struct Exiting(Pthread);

// SAFETY: any thread may join or detach another.
unsafe impl Send for Exiting {}

impl Exiting {
    /// Blocks until the thread is gone, and frees its stack. The thread itself must not call it.
    pub fn join(self) {
        // SAFETY: the thread is joinable, and this is its only handle.
        unsafe { libc::pthread_join(ManuallyDrop::new(self).0, ptr::null_mut()) };
    }
}

impl Drop for Exiting {
    fn drop(&mut self) {
        // SAFETY: the thread is joinable, and this is its only handle.
        unsafe { libc::pthread_detach(self.0) };
    }
}

/// Runs `body` on a new thread, or hands it back.
///
/// # Safety
///
/// Whatever `body` uses must stay valid for as long as it uses it.
pub(crate) unsafe fn start<B: Body>(attributes: Attributes, body: B) -> Result<(), (B, io::Error)> {
    let body = Box::into_raw(Box::new(body));
    let mut id = MaybeUninit::uninit();
    let create = |raw| {
        // SAFETY: `raw` is initialised, and `enter` gets the type of pointer that it expects.
        check(unsafe { libc::pthread_create(id.as_mut_ptr(), raw, enter::<B>, body.cast()) })
    };
    let started = attributes.with_raw(create);
    // SAFETY: after an error no thread has the box.
    started.map_err(|error| (*unsafe { Box::from_raw(body) }, error))
}

extern "C" fn enter<B: Body>(body: *mut c_void) -> *mut c_void {
    // SAFETY: this is the box that `start` made, which is this thread's until `finish` takes it.
    unsafe {
        // The hook comes first, because the task may end its thread with `pthread_exit`.
        let is_hooked = call_at_thread_end(finish::<B>, body);
        (*body.cast::<B>()).run();
        // Without a hook, it is better to end before the thread-locals are dropped than never.
        if !is_hooked {
            finish::<B>(body);
        }
    }
    ptr::null_mut()
}

/// As [`at_thread_end`], for a body that may borrow.
///
/// # Safety
///
/// It must be sound to call `function` with `body` as this thread ends.
unsafe fn call_at_thread_end(function: unsafe fn(*mut c_void), body: *mut c_void) -> bool {
    // SAFETY: the caller vouches for the call.
    at_thread_end(move || unsafe { function(body) })
}

/// # Safety
///
/// `body` must be the calling thread's box of a `B`, and is not to be used again.
unsafe fn finish<B: Body>(body: *mut c_void) {
    // SAFETY: it came from a box.
    let body = *unsafe { Box::from_raw(body.cast::<B>()) };
    body.finish(Exiting(pthread_self()));
}

impl Attributes {
    fn with_raw(
        self,
        create: impl FnOnce(*const libc::pthread_attr_t) -> io::Result<()>,
    ) -> io::Result<()> {
        let page = sysconf(SysconfVar::PAGE_SIZE)?.ok_or(Errno::EINVAL)? as usize;
        // The C library adds the sizes up, which must not overflow.
        let pages = |bytes: usize| match bytes <= usize::MAX / 4 {
            true => Ok(bytes.next_multiple_of(page)),
            false => Err(Errno::EINVAL),
        };
        let (stack, guard) = (pages(self.stack)?, self.guard.map(pages).transpose()?);
        let mut storage = MaybeUninit::uninit();
        let raw = storage.as_mut_ptr();
        // SAFETY: `raw` is initialised first, stays in place, and is destroyed once.
        unsafe {
            check(libc::pthread_attr_init(raw))?;
            let result = check(libc::pthread_attr_setstacksize(raw, stack))
                .and_then(|()| {
                    guard.map_or(Ok(()), |guard| check(pthread_attr_setguardsize(raw, guard)))
                })
                .and_then(|()| create(raw));
            libc::pthread_attr_destroy(raw);
            result
        }
    }
}

unsafe extern "C" {
    // POSIX has it everywhere, but the `libc` crate only on some systems.
    fn pthread_attr_setguardsize(attributes: *mut libc::pthread_attr_t, bytes: usize) -> i32;
}
