//! A crash on a thread whose signal stack has little room left.

use super::{assert_crash, assert_names, gives_up};
use crate::support::read_null;
use crate::way::{Way, each_way};
use libc::{SIGABRT, SIGSEGV};
use multi_testkit::Case;
use std::hint::black_box;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{ptr, thread};

/// How much of std's signal stack is left depends on the processor, whose registers are saved there.
fn a_thread_with_a_small_signal_stack_has_all_its_frames(way: Way) {
    #[inline(never)]
    fn faults_on_a_small_stack() -> u8 {
        // SAFETY: the calls take one `stack_t`, and the stack only shrinks towards its guard page.
        unsafe {
            let mut stack: libc::stack_t = std::mem::zeroed();
            assert_eq!(libc::sigaltstack(ptr::null(), &mut stack), 0);
            let registers = libc::getauxval(libc::AT_MINSIGSTKSZ).max(2048) as usize;
            stack.ss_size = stack.ss_size.min(registers + 4096);
            assert_eq!(libc::sigaltstack(&stack, ptr::null_mut()), 0);
        }
        black_box(read_null())
    }
    let [result] = way.run([()], |_, ()| {
        Ok(thread::spawn(faults_on_a_small_stack).join().unwrap())
    });
    let error = result.unwrap_err();
    assert_crash(&error, SIGSEGV, "support::read_null");
    assert_names(&error, "faults_on_a_small_stack");
}

/// So is std's stack, once the thread has used AMX.
fn a_thread_with_a_small_signal_stack_that_the_kernel_fills_has_its_own_signal(way: Way) {
    static FRAME_START: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn note_frame(_: i32, _: *mut libc::siginfo_t, context: *mut libc::c_void) {
        FRAME_START.store(context as usize, Relaxed);
    }
    fn leave_no_room() {
        // SAFETY: the handler only stores, and the stack only shrinks towards its guard page.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = note_frame as extern "C" fn(_, _, _) as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
            assert_eq!(libc::sigaction(libc::SIGUSR1, &action, ptr::null_mut()), 0);
            assert_eq!(libc::raise(libc::SIGUSR1), 0);
            let mut stack: libc::stack_t = std::mem::zeroed();
            assert_eq!(libc::sigaltstack(ptr::null(), &mut stack), 0);
            let room = FRAME_START.load(Relaxed) - stack.ss_sp as usize;
            stack.ss_size = libc::MINSIGSTKSZ.max(stack.ss_size - room.saturating_sub(128));
            assert_eq!(libc::sigaltstack(&stack, ptr::null_mut()), 0);
        }
    }
    let [aborted, faulted] = way.run([true, false], |_, aborts| {
        let crash = move || {
            leave_no_room();
            aborts.then(gives_up);
            black_box(read_null())
        };
        Ok(thread::spawn(crash).join().unwrap())
    });
    assert_crash(&aborted.unwrap_err(), SIGABRT, "gives_up");
    assert_crash(&faulted.unwrap_err(), SIGSEGV, "support::read_null");
}

pub fn cases() -> Vec<Case> {
    each_way![
        a_thread_with_a_small_signal_stack_has_all_its_frames,
        a_thread_with_a_small_signal_stack_that_the_kernel_fills_has_its_own_signal,
    ]
}
