//! The stacks on which a worker's handler runs.

use std::ptr;

/// Handlers that were there before run on the signal stack too.
const BYTES: usize = 256 << 10;

#[repr(align(16))]
struct Stack(#[expect(dead_code, reason = "only the processor uses it")] [u8; BYTES]);

/// Gives this thread a stack for handlers, unless it has a larger one.
///
/// # Safety
///
/// Only one thread of a process may call it.
pub(crate) unsafe fn use_for_signals() {
    static mut STACK: Stack = Stack([0; BYTES]);
    let ours = libc::stack_t {
        ss_sp: (&raw mut STACK).cast(),
        ss_flags: 0,
        ss_size: BYTES,
    };
    let mut old = ours;
    // SAFETY: no other thread uses `STACK`.
    unsafe {
        libc::sigaltstack(&ours, &mut old);
        if old.ss_size > BYTES && old.ss_flags & libc::SS_DISABLE == 0 {
            libc::sigaltstack(&old, ptr::null_mut());
        }
    }
}

/// Calls `work` on a large stack, with every signal blocked. The unwinder finds its way back.
///
/// The signal stack of any other thread may be too small for the unwinder. std's has 8 KiB on
/// x86_64, of which the kernel takes over 3 KiB to save the registers of AVX-512.
///
/// # Safety
///
/// Only one call may run at a time. `work` must unblock no signal whose handler has `SA_ONSTACK`,
/// since the kernel would take this thread's signal stack to be free.
pub(crate) unsafe fn on_spare(mut work: Work<'_>) {
    static mut STACK: Stack = Stack([0; BYTES]);
    // SAFETY: that is the aligned end of `STACK`, which nothing else uses now.
    without_signals(|| unsafe { switch(&mut work, (&raw mut STACK).wrapping_add(1)) });
}

/// The C library would leave its own signals open, and the one for `setuid` has `SA_ONSTACK`.
#[cfg(target_os = "linux")]
fn without_signals(work: impl FnOnce()) {
    let swap = |new: u64| {
        let (mut old, how) = (0_u64, libc::c_long::from(libc::SIG_SETMASK));
        // SAFETY: the call reads one mask of that size, and writes one.
        unsafe {
            libc::syscall(
                libc::SYS_rt_sigprocmask,
                how,
                &new,
                &mut old,
                size_of::<u64>(),
            )
        };
        old
    };
    let old = swap(u64::MAX);
    work();
    swap(old);
}

#[cfg(not(target_os = "linux"))]
fn without_signals(work: impl FnOnce()) {
    use nix::sys::signal::{SigSet, SigmaskHow};
    let old = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    work();
    _ = old.map(|old| old.thread_set_mask());
}

type Work<'a> = &'a mut dyn FnMut();

extern "C" fn enter(work: &mut Work<'_>) {
    work();
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
#[unsafe(naked)]
unsafe extern "C" fn switch(work: &mut Work<'_>, top: *mut Stack) {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp;     .cfi_def_cfa_offset 16; .cfi_offset rbp, -16",
        "mov rbp, rsp; .cfi_def_cfa_register rbp",
        "mov rsp, rsi",
        "call {enter}",
        "leave;        .cfi_def_cfa rsp, 8",
        "ret;          .cfi_endproc",
        enter = sym enter,
    )
}

#[cfg(all(target_os = "linux", target_arch = "aarch64"))]
#[unsafe(naked)]
unsafe extern "C" fn switch(work: &mut Work<'_>, top: *mut Stack) {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, -16]!; .cfi_def_cfa_offset 16; .cfi_offset x29, -16; .cfi_offset x30, -8",
        "mov x29, sp;              .cfi_def_cfa_register x29",
        "mov sp, x1",
        "bl {enter}",
        "mov sp, x29",
        "ldp x29, x30, [sp], 16;   .cfi_def_cfa sp, 0",
        "ret;                      .cfi_endproc",
        enter = sym enter,
    )
}

/// It stays where it is. The signal stacks of macOS are large.
#[cfg(not(all(
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
unsafe fn switch(work: &mut Work<'_>, _top: *mut Stack) {
    enter(work);
}
