//! A thread that is started without std.

use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;
use std::ptr;

/// As std's default.
const STACK: usize = 2 << 20;

/// Runs `body` on a detached thread. If it unwinds, the process aborts. If the OS refuses the
/// thread, `body` is handed back.
pub(crate) fn spawn<F: FnOnce() + Send + 'static>(name: &'static CStr, body: F) -> Result<(), F> {
    extern "C" fn enter<F: FnOnce()>(start: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box that `spawn` has made, and has left to this thread.
        let start = unsafe { Box::from_raw(start.cast::<(&CStr, F)>()) };
        // SAFETY: the name ends in a NUL.
        unsafe {
            #[cfg(target_os = "linux")]
            libc::prctl(libc::PR_SET_NAME, start.0.as_ptr());
            #[cfg(target_os = "macos")]
            libc::pthread_setname_np(start.0.as_ptr());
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
            libc::pthread_attr_setstacksize(attributes, STACK);
            code = libc::pthread_create(thread, attributes, enter::<F>, start.cast());
            libc::pthread_attr_destroy(attributes);
        }
        match code {
            0 => Ok(()),
            _ => Err(Box::from_raw(start).1),
        }
    }
}
