//! Buffered output, and leaving a process without running its parent's clean-up.

use multi_link::MarkCounter;
use multi_os::descendants::Mark;
use multi_runtime::PerProcess;
use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// Writes out what Rust's and C's standard streams hold. If that fails, so would any later try.
pub fn flush() {
    let _ = io::stdout().flush();
    // SAFETY: null means every stream.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}

/// Has C write each line at once, as to a terminal, so that a crash loses none and the parent gets
/// none in halves. It is for a standard output that is the parent's pipe.
pub fn write_whole_lines() {
    unsafe extern "C" {
        #[cfg_attr(target_os = "macos", link_name = "__stdoutp")]
        static stdout: *mut libc::FILE;
    }
    // Only with a new buffer does glibc start afresh on a stream that has been used.
    let buffer = vec![0; 4096].leak();
    // SAFETY: the stream is the C library's own, and nothing else uses the buffer or frees it.
    unsafe { libc::setvbuf(stdout, buffer.as_mut_ptr(), libc::_IOLBF, buffer.len()) };
}

/// Ends the process with no destructor or exit handler run.
pub fn exit(code: i32) -> ! {
    // SAFETY: the call takes no pointer.
    unsafe { libc::_exit(code) }
}

/// The mark of the descendants that [`leave`] kills.
static TO_SWEEP: PerProcess<OnceLock<(&MarkCounter, Mark)>> = PerProcess::new();

/// The sweep comes last, since it can be slow, and a destructor or an exit handler may need a child.
pub(crate) fn sweep_on_leaving(counter: &'static MarkCounter, mark: Mark) {
    TO_SWEEP.get().get_or_init(|| (counter, mark));
}

/// Ends a worker whose tasks have all returned.
pub fn leave() -> ! {
    multi_runtime::end_parked_threads();
    flush();
    if let Some(&(counter, mark)) = TO_SWEEP.get().get() {
        counter.own_sweep(mark).finish();
    }
    exit(0)
}

/// Keeps a forked task that calls `exit` from running the handlers that its parent registered,
/// which would clean up the parent's files. Only glibc shows a handler the exit code.
pub fn skip_exit_handlers() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            fn on_exit(
                handler: extern "C" fn(i32, *mut libc::c_void),
                argument: *mut libc::c_void,
            ) -> i32;
        }
        extern "C" fn leave(code: i32, _: *mut libc::c_void) {
            multi_runtime::end_parked_threads();
            // SAFETY: null means every stream. Rust's `exit` has flushed its own.
            unsafe { libc::fflush(std::ptr::null_mut()) };
            exit(code)
        }
        // SAFETY: the handler ignores its argument. The last one registered runs first.
        unsafe { on_exit(leave, std::ptr::null_mut()) };
    }
}

/// Whether a pool's worker is exiting with no task running.
static IN_GOOD_ORDER: AtomicBool = AtomicBool::new(false);

/// Draws the line between the exit handlers that [`exit_in_good_order`] runs, which are registered
/// later, and those of the program's `main`, which would clean up the parent's files.
pub fn keep_later_exit_handlers() {
    extern "C" fn stop_here() {
        if IN_GOOD_ORDER.load(Relaxed) {
            multi_runtime::end_parked_threads();
            write_coverage();
            leave();
        }
    }
    // SAFETY: the handler is a plain function. The last one registered runs first.
    unsafe { libc::atexit(stop_here) };
}

/// Ends the process after its tasks' exit handlers and this thread's thread-local destructors.
pub fn exit_in_good_order() -> ! {
    IN_GOOD_ORDER.store(true, Relaxed);
    // musl runs a thread's destructors only when the thread itself ends.
    if cfg!(target_env = "musl") && multi_runtime::at_thread_end(|| std::process::exit(0)) {
        // SAFETY: musl does not unwind, and the process exits before this thread is gone, so its
        // stack stays valid as it does in `exit`.
        unsafe { libc::pthread_exit(std::ptr::null_mut()) };
    }
    std::process::exit(0)
}

/// Writes the profile of a build with `-C instrument-coverage`, whose own exit handler is early.
fn write_coverage() {
    #[cfg(target_os = "linux")]
    {
        // Stable Rust has no other way to name a symbol that may be missing. With LTO, each copy
        // of this crate adds these lines to one file.
        mod weak {
            std::arch::global_asm!(
                ".ifndef multi_profile_writer",
                ".weak __llvm_profile_write_file",
                ".pushsection .data.rel.ro.multi_profile_writer,\"aw\"",
                ".weak multi_profile_writer",
                ".hidden multi_profile_writer",
                ".balign 8",
                "multi_profile_writer: .dc.a __llvm_profile_write_file",
                ".popsection",
                ".endif",
            );
        }
        unsafe extern "C" {
            /// It is null, or LLVM's function of this type, and never changes.
            safe static multi_profile_writer: Option<extern "C" fn() -> i32>;
        }
        multi_profile_writer.map(|write| write());
    }
}
