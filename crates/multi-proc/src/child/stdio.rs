//! Buffered output, and leaving a process without running its parent's clean-up.

use std::io::{self, Write};

/// Writes out what Rust's and C's standard streams hold. If that fails, so would any later try.
pub(crate) fn flush() {
    let _ = io::stdout().flush();
    // SAFETY: null means every stream.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}

/// Ends the process with no destructor or exit handler run.
pub(crate) fn exit(code: i32) -> ! {
    // SAFETY: the call takes no pointer.
    unsafe { libc::_exit(code) }
}

/// Keeps a forked task that calls `exit` from running the handlers that its parent registered,
/// which would clean up the parent's files. Only glibc shows a handler the exit code.
pub(crate) fn skip_exit_handlers() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            fn on_exit(
                handler: extern "C" fn(i32, *mut libc::c_void),
                argument: *mut libc::c_void,
            ) -> i32;
        }
        extern "C" fn leave(code: i32, _: *mut libc::c_void) {
            // SAFETY: null means every stream. Rust's `exit` has flushed its own.
            unsafe { libc::fflush(std::ptr::null_mut()) };
            exit(code)
        }
        // SAFETY: the handler ignores its argument. The last one registered runs first.
        unsafe { on_exit(leave, std::ptr::null_mut()) };
    }
}
