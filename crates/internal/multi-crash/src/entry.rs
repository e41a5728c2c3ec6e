//! Where the kernel enters the handler, which may be on a signal stack that is all but full.
//!
//! std gives a thread as much signal stack as the kernel says that its own frame may take. Once the
//! thread has used AMX, that frame does take it, and the first Rust frame would overflow. So a few
//! instructions look at the room that is left, and move to a spare stack if it is too little.

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
pub(crate) use super::handler::handle as enter;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub(crate) use x86_64::enter;

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod x86_64 {
    use crate::handler::handle;
    use libc::{c_void, siginfo_t, ucontext_t};
    use std::mem::offset_of;
    use std::sync::atomic::AtomicU32;

    /// What the handler needs before it moves to the unwinder's stack.
    const ROOM: usize = 4096;
    const STACK_BITS: u32 = 16;
    /// A thread that finds them all taken stays where it is.
    const COUNT: usize = 16;

    #[repr(align(16))]
    struct Stacks(
        #[expect(dead_code, reason = "only the processor uses it")] [u8; COUNT << STACK_BITS],
    );

    static mut STACKS: Stacks = Stacks([0; COUNT << STACK_BITS]);
    /// A bit for each of them.
    static TAKEN: AtomicU32 = AtomicU32::new(0);

    /// Calls [`handle`]. On a spare stack every signal is blocked, since the kernel would take the
    /// thread's signal stack to be free, and overwrite this signal's frame. An earlier handler runs
    /// there too. If it leaves by `longjmp`, it must restore the mask, and the stack stays taken.
    // SAFETY: it keeps the C ABI, and uses only a stack whose bit it has set.
    #[unsafe(naked)]
    pub(crate) extern "C" fn enter(signal: i32, info: *mut siginfo_t, context: *mut c_void) {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "test rdx, rdx",
            "jz {handle}",
            // On any other stack than the one for signals, this difference is large.
            "mov rax, rsp",
            "sub rax, [rdx + {signal_stack}]",
            "cmp rax, {room}",
            "jae {handle}",
            // Take the first stack that is free.
            "xor ecx, ecx",
            "2: lock bts [rip + {taken}], ecx",
            "jnc 3f",
            "inc ecx",
            "cmp ecx, {count}",
            "jb 2b",
            "jmp {handle}",
            // Its top holds the arguments, its number, the mask to set and the old mask.
            "3: push rbp; .cfi_def_cfa_offset 16; .cfi_offset rbp, -16",
            "mov rbp, rsp; .cfi_def_cfa_register rbp",
            "lea eax, [rcx + 1]",
            "shl eax, {stack_bits}",
            "lea r8, [rip + {stacks}]",
            "lea r8, [r8 + rax - 48]",
            "mov [r8], rdi",
            "mov [r8 + 8], rsi",
            "mov [r8 + 16], rdx",
            "mov [r8 + 24], rcx",
            "mov qword ptr [r8 + 32], -1",
            "mov edi, {set_mask}",
            "lea rsi, [r8 + 32]",
            "lea rdx, [r8 + 40]",
            "mov r10d, 8",
            "mov eax, {sigprocmask}",
            "syscall",
            "mov rsp, r8",
            "mov rdi, [rsp]",
            "mov rsi, [rsp + 8]",
            "mov rdx, [rsp + 16]",
            "call {handle}",
            // Go back, put the old mask back, and only then give up the stack.
            "mov r8, rsp",
            "leave; .cfi_def_cfa rsp, 8; .cfi_restore rbp",
            "mov edi, {set_mask}",
            "lea rsi, [r8 + 40]",
            "xor edx, edx",
            "mov r10d, 8",
            "mov eax, {sigprocmask}",
            "syscall",
            "mov ecx, [r8 + 24]",
            "lock btr [rip + {taken}], ecx",
            "ret",
            ".cfi_endproc",
            handle = sym handle,
            taken = sym TAKEN,
            stacks = sym STACKS,
            signal_stack = const offset_of!(ucontext_t, uc_stack.ss_sp),
            room = const ROOM,
            count = const COUNT,
            stack_bits = const STACK_BITS,
            set_mask = const libc::SIG_SETMASK,
            sigprocmask = const libc::SYS_rt_sigprocmask,
        )
    }
}
