//! Walking this thread's stack, with the unwinder that std links. Nothing here allocates.

use super::frames;
use libc::{c_void, siginfo_t};

unsafe extern "C" {
    fn _Unwind_Backtrace(
        each: extern "C" fn(*mut c_void, *mut c_void) -> i32,
        argument: *mut c_void,
    ) -> i32;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    fn _Unwind_FindEnclosingFunction(address: *mut c_void) -> *mut c_void;
}

/// It takes an address inside an instruction, and says whether to go on.
pub(crate) type Visitor<'a> = &'a mut dyn FnMut(usize) -> bool;

/// Visits the call in each frame, from the innermost.
pub(crate) fn walk(mut visit: Visitor<'_>) {
    extern "C" fn each(frame: *mut c_void, visit: *mut c_void) -> i32 {
        const GO_ON: i32 = 0;
        const END_OF_STACK: i32 = 5;
        // SAFETY: the unwinder passes its own frame, and the pointer that it was given below.
        let (next, visit) = unsafe { (_Unwind_GetIP(frame), &mut *visit.cast::<Visitor<'_>>()) };
        match next != 0 && visit(next - 1) {
            true => GO_ON,
            false => END_OF_STACK,
        }
    }
    // SAFETY: `each` gets the type of pointer that it expects.
    unsafe { _Unwind_Backtrace(each, (&raw mut visit).cast()) };
}

/// Whether `address` is in the function that Rust calls when an allocation has failed.
pub(crate) fn is_in_allocation_error(address: usize) -> bool {
    let function = std::alloc::handle_alloc_error as fn(_) -> _;
    function_at(address) == function as usize
}

/// The start of the function that holds `address`, or zero.
fn function_at(address: usize) -> usize {
    // SAFETY: the address is only looked up. The call expects the one that follows a call.
    unsafe { _Unwind_FindEnclosingFunction(address.wrapping_add(1) as _) as usize }
}

/// The code that a signal has interrupted.
pub(crate) struct Interrupted {
    registers: Option<Registers>,
    /// The address that it could not reach.
    fault: Option<usize>,
    /// Whether it gets the same signal again if the handler returns.
    pub recurs: bool,
}

/// Places in a signal's context, from which the unwinder reads them too.
#[derive(Clone, Copy)]
struct Registers {
    pc: *mut usize,
    sp: *mut usize,
    /// Where a call leaves its return address, if not on the stack.
    link: Option<*mut usize>,
    /// The frame pointer, where the unwinder cannot find the interrupted code.
    frame: Option<usize>,
}

impl Interrupted {
    /// # Safety
    ///
    /// The pointers are null, or the arguments of a signal handler that outlasts the value.
    pub unsafe fn new(signal: i32, info: *mut siginfo_t, context: *mut c_void) -> Self {
        let is_fault = signal == libc::SIGSEGV || signal == libc::SIGBUS;
        // SAFETY: the caller answers for the pointers, and a fault has an address.
        unsafe {
            // The codes of a signal that a process has sent are below these, or on macOS above.
            let info = info
                .as_ref()
                .filter(|it| (1..0x1_0000).contains(&it.si_code));
            let context = context.cast::<libc::ucontext_t>().as_mut();
            let info = info.filter(|_| context.as_deref().is_none_or(|it| can_recur(signal, it)));
            Self {
                registers: context.and_then(registers),
                fault: info
                    .filter(|_| is_fault)
                    .map(|info| info.si_addr() as usize),
                recurs: info.is_some()
                    && (is_fault || [libc::SIGILL, libc::SIGFPE].contains(&signal)),
            }
        }
    }

    pub fn is_stack_overflow(&self) -> bool {
        // SAFETY: see `new`.
        let sp = self.registers.map(|registers| unsafe { *registers.sp });
        matches!((sp, self.fault), (Some(sp), Some(fault)) if sp.abs_diff(fault) < 64 << 10)
    }

    /// Visits the interrupted instruction, and then the calls that led to it.
    pub fn walk(&self, visit: Visitor<'_>) {
        let Some(registers) = self.registers else {
            return walk(visit);
        };
        let Registers { pc, sp, link, .. } = registers;
        if let Some((link, frame)) = link.zip(registers.frame) {
            // SAFETY: see `new`. The frame pointers are those of this thread.
            return unsafe { frames::walk(*pc, *link, frame, &function_at, visit) };
        }
        // SAFETY: see `new`. The registers are put back, and the unwinder would read the top of
        // the stack too.
        unsafe {
            let saved = (*pc, *sp);
            visit(*pc);
            if self.fault == Some(*pc) {
                // A call through a bad pointer. The unwinder can go on only from the caller.
                *pc = *link.unwrap_or(*sp as *mut usize);
                *pc = (*pc).wrapping_sub(1);
                *sp += if link.is_none() {
                    size_of::<usize>()
                } else {
                    0
                };
                visit(*pc);
            }
            let mut is_past_handler = false;
            walk_past_handler(pc, &mut |address| {
                let go_on = !is_past_handler || visit(address);
                // The interrupted address may come as it is, or as a return address.
                is_past_handler |= address + 1 == *pc || address == *pc;
                go_on
            });
            if !is_past_handler {
                walk(visit);
            }
            (*pc, *sp) = saved;
        }
    }
}

/// As [`walk`], in a signal's handler. Here the unwinder finds the interrupted code by itself.
#[cfg(not(all(target_env = "musl", target_arch = "x86_64")))]
unsafe fn walk_past_handler(_pc: *mut usize, visit: Visitor<'_>) {
    walk(visit);
}

/// As [`walk`], in a signal's handler. musl does not tell the unwinder what lies beyond one, so this
/// walks from inside a frame that claims the interrupted code as its caller.
///
/// # Safety
///
/// `pc` must be the place of that register in the signal's context.
#[cfg(all(target_env = "musl", target_arch = "x86_64"))]
unsafe fn walk_past_handler(pc: *mut usize, mut visit: Visitor<'_>) {
    extern "C" fn enter(visit: &mut Visitor<'_>) {
        walk(*visit);
    }
    // The offsets are those of `gregs`, counted back from `REG_RIP`.
    #[unsafe(naked)]
    unsafe extern "C" fn in_frame(visit: &mut Visitor<'_>, pc: *mut usize) {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "push [rsi];      .cfi_offset rip, -16",
            // A return address lies after the start of its instruction.
            "inc qword ptr [rsp]",
            "push [rsi - 8];  .cfi_offset rsp, -24",
            "push [rsi - 40]; .cfi_offset rbx, -32",
            "push [rsi - 48]; .cfi_offset rbp, -40",
            "push [rsi - 72]; .cfi_offset r15, -48",
            "push [rsi - 80]; .cfi_offset r14, -56",
            "push [rsi - 88]; .cfi_offset r13, -64",
            "push [rsi - 96]; .cfi_offset r12, -72",
            "sub rsp, 8;      .cfi_def_cfa_offset 80",
            "call {enter}",
            "add rsp, 72",
            "ret; .cfi_endproc",
            enter = sym enter,
        )
    }
    // SAFETY: it only reads the context, and calls `enter` on an aligned stack.
    unsafe { in_frame(&mut visit, pc) };
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
fn registers(context: &mut libc::ucontext_t) -> Option<Registers> {
    let all = (&raw mut context.uc_mcontext.gregs).cast::<usize>();
    Some(Registers {
        pc: all.wrapping_add(libc::REG_RIP as usize),
        sp: all.wrapping_add(libc::REG_RSP as usize),
        link: None,
        frame: None,
    })
}

#[cfg(all(target_os = "linux", target_arch = "aarch64"))]
fn registers(context: &mut libc::ucontext_t) -> Option<Registers> {
    let all = &mut context.uc_mcontext;
    Some(Registers {
        pc: (&raw mut all.pc).cast(),
        sp: (&raw mut all.sp).cast(),
        link: Some((&raw mut all.regs[30]).cast()),
        frame: cfg!(multi_portable).then_some(all.regs[29] as usize),
    })
}

#[cfg(all(target_os = "macos", target_arch = "aarch64"))]
fn registers(context: &mut libc::ucontext_t) -> Option<Registers> {
    // SAFETY: the kernel has put the registers beside the context.
    let all = unsafe { &mut context.uc_mcontext.as_mut()?.__ss };
    Some(Registers {
        pc: (&raw mut all.__pc).cast(),
        sp: (&raw mut all.__sp).cast(),
        link: Some((&raw mut all.__lr).cast()),
        frame: Some(all.__fp as usize),
    })
}

/// Whether the processor has raised `signal`. Here a signal that a process has sent gets the code of a
/// fault too, so this goes by the class of the thread's last exception.
#[cfg(all(target_os = "macos", target_arch = "aarch64"))]
fn can_recur(signal: i32, context: &libc::ucontext_t) -> bool {
    const SYSTEM_CALL: u32 = 0x15;
    /// A bad address of code or of data, and a misaligned program counter or stack pointer.
    const BAD_ADDRESS: [u32; 6] = [0x20, 0x21, 0x24, 0x25, 0x22, 0x26];
    // SAFETY: the kernel has put the registers beside the context.
    let class = unsafe { context.uc_mcontext.as_ref() }.map(|it| it.__es.__esr >> 26);
    class.is_none_or(|class| match signal {
        libc::SIGSEGV | libc::SIGBUS => BAD_ADDRESS.contains(&class),
        _ => class != SYSTEM_CALL && !BAD_ADDRESS.contains(&class),
    })
}

/// Here the signal's code tells.
#[cfg(not(all(target_os = "macos", target_arch = "aarch64")))]
fn can_recur(_signal: i32, _context: &libc::ucontext_t) -> bool {
    true
}

#[cfg(not(any(
    all(target_os = "linux", target_arch = "x86_64"),
    target_arch = "aarch64"
)))]
fn registers(_: &mut libc::ucontext_t) -> Option<Registers> {
    None
}
