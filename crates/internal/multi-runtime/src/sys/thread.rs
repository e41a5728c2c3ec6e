//! A thread that is started without std.

use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;
use std::{io, ptr};

/// Runs `body` on a detached thread. Without a `name` the thread has its starter's. `set_stack`
/// chooses the stack in the thread's attributes, and returns the C library's error code.
///
/// # Errors
///
/// The OS refused the thread. `body` is handed back.
///
/// # Safety
///
/// `body` must be fit to run on another thread for as long as it takes, and a stack that the caller
/// provides must last as long. If `body` unwinds, the process aborts.
pub unsafe fn spawn_pthread<F: FnOnce()>(
    name: Option<&'static CStr>,
    set_stack: impl FnOnce(*mut libc::pthread_attr_t) -> i32,
    body: F,
) -> Result<(), (io::Error, F)> {
    extern "C" fn enter<F: FnOnce()>(start: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box that was made below, and left to this thread.
        let start = unsafe { Box::from_raw(start.cast::<(Option<&CStr>, F)>()) };
        if let Some(name) = start.0 {
            // SAFETY: the name ends in a NUL.
            unsafe {
                #[cfg(target_os = "linux")]
                libc::prctl(libc::PR_SET_NAME, name.as_ptr());
                #[cfg(target_os = "macos")]
                libc::pthread_setname_np(name.as_ptr());
            }
        }
        // The box is freed only afterwards, since that too would give the thread a heap.
        start.1();
        ptr::null_mut()
    }
    let start = Box::into_raw(Box::new((name, body)));
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let (attributes, thread) = (attributes.as_mut_ptr(), thread.as_mut_ptr());
    // SAFETY: the attributes are used only while they are initialized, and `enter` gets the type
    // that it expects. The box is taken back only if no thread has it.
    unsafe {
        let mut code = libc::pthread_attr_init(attributes);
        if code == 0 {
            libc::pthread_attr_setdetachstate(attributes, libc::PTHREAD_CREATE_DETACHED);
            code = set_stack(attributes);
            if code == 0 {
                code = libc::pthread_create(thread, attributes, enter::<F>, start.cast());
            }
            libc::pthread_attr_destroy(attributes);
        }
        match code {
            0 => Ok(()),
            _ => Err((io::Error::from_raw_os_error(code), Box::from_raw(start).1)),
        }
    }
}
