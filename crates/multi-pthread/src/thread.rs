//! `pthread_create` and `pthread_join`.

use crate::sys::check;
use std::ffi::c_void;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::{io, ptr};

/// Sizes in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub stack: usize,
    pub guard: Option<usize>,
}

/// What a thread is given. It has it to itself until it is joined.
pub(crate) trait Body: Send {
    /// A panic here aborts the program.
    fn run(&mut self);
}

/// A thread that has not been joined. Dropping it detaches the thread, and leaks its body.
pub(crate) struct Thread<B> {
    id: libc::pthread_t,
    body: *mut B,
}

// SAFETY: any thread may join another, and thereby receives the body, which is `Send`.
unsafe impl<B: Send> Send for Thread<B> {}

impl<B: Body> Thread<B> {
    /// Runs `body` on a new thread, or hands it back.
    ///
    /// # Safety
    ///
    /// Whatever `body` uses must stay valid until its `run` has returned.
    pub unsafe fn start(attributes: Attributes, body: B) -> Result<Self, (B, io::Error)> {
        extern "C" fn enter<B: Body>(body: *mut c_void) -> *mut c_void {
            // SAFETY: this is the box below, which nobody else touches before the join.
            unsafe { (*body.cast::<B>()).run() };
            ptr::null_mut()
        }
        let body = Box::into_raw(Box::new(body));
        let mut id = MaybeUninit::uninit();
        let create = |raw| {
            // SAFETY: `raw` is initialised, and `enter` gets the type of pointer that it expects.
            check(unsafe { libc::pthread_create(id.as_mut_ptr(), raw, enter::<B>, body.cast()) })
        };
        match attributes.with_raw(create) {
            Ok(()) => Ok(Self {
                // SAFETY: a call that succeeds writes the id.
                id: unsafe { id.assume_init() },
                body,
            }),
            // SAFETY: no thread has the box.
            Err(error) => Err((*unsafe { Box::from_raw(body) }, error)),
        }
    }

    pub fn is_current(&self) -> bool {
        // SAFETY: the id is valid until the thread is joined or detached.
        unsafe { libc::pthread_equal(self.id, libc::pthread_self()) != 0 }
    }

    /// Blocks until the thread has ended and its thread-locals are dropped.
    pub fn join(self) -> B {
        let this = ManuallyDrop::new(self);
        // SAFETY: the thread is joinable, and this is its only handle.
        if unsafe { libc::pthread_join(this.id, ptr::null_mut()) } != 0 {
            // Unwinding would free what the thread may still borrow.
            eprintln!(
                "multi: cannot join a task's thread; did the task detach it, or wait for itself?"
            );
            std::process::abort();
        }
        // SAFETY: the thread has ended, so the box is ours again.
        *unsafe { Box::from_raw(this.body) }
    }
}

impl<B> Drop for Thread<B> {
    fn drop(&mut self) {
        // SAFETY: the thread is joinable, and this is its only handle.
        unsafe { libc::pthread_detach(self.id) };
    }
}

impl Attributes {
    fn with_raw(
        self,
        create: impl FnOnce(*const libc::pthread_attr_t) -> io::Result<()>,
    ) -> io::Result<()> {
        // SAFETY: the call takes no pointer.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        // The C library adds the sizes up, which must not overflow.
        let pages = |bytes: usize| match bytes <= usize::MAX / 4 {
            true => Ok(bytes.next_multiple_of(page)),
            false => Err(io::Error::from_raw_os_error(libc::EINVAL)),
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
