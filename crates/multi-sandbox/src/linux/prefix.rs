//! The start of the main filter, which decides by a call's number alone.
//!
//! seccompiler takes five instructions for each such call, and the kernel then takes a millisecond longer
//! to compile the filter. This takes three for each run of numbers.

use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET, BPF_W, seccomp_data};
use libc::{ENOSYS, SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, SECCOMP_RET_KILL_PROCESS, SYS_clone3};
use seccompiler::{BpfProgram, sock_filter};
use std::collections::BTreeSet;
use std::mem::offset_of;

/// The kernel's name for this architecture's way to make calls. Any other has other numbers.
const ARCHITECTURE: u32 = {
    let is_64_bit_little_endian = 0xc000_0000;
    let machine = if cfg!(target_arch = "x86_64") {
        libc::EM_X86_64
    } else {
        libc::EM_AARCH64
    };
    is_64_bit_little_endian | machine as u32
};

/// It allows the calls with these `numbers`, and goes on with what follows it for the others.
pub(super) fn allowing(numbers: BTreeSet<i64>) -> BpfProgram {
    let mut program = vec![
        load(offset_of!(seccomp_data, arch)),
        skip(BPF_JEQ, ARCHITECTURE, 1, 0),
        decide(SECCOMP_RET_KILL_PROCESS),
        load(offset_of!(seccomp_data, nr)),
    ];
    for run in Vec::from_iter(numbers).chunk_by(|a, b| a + 1 == *b) {
        program.extend([
            skip(BPF_JGE, run[0] as u32, 0, 2),
            skip(BPF_JGT, run[run.len() - 1] as u32, 1, 0),
            decide(SECCOMP_RET_ALLOW),
        ]);
    }
    // Its flags lie behind a pointer, where no filter can see them. At this error glibc uses `clone`.
    program.extend([
        skip(BPF_JEQ, SYS_clone3 as u32, 0, 1),
        decide(SECCOMP_RET_ERRNO | ENOSYS as u32),
    ]);
    program
}

fn load(offset: usize) -> sock_filter {
    instruction(BPF_LD | BPF_W | BPF_ABS, offset as u32)
}

/// Compares what has been loaded with `value`, and skips so many instructions.
fn skip(comparison: u32, value: u32, if_true: u8, if_false: u8) -> sock_filter {
    sock_filter {
        jt: if_true,
        jf: if_false,
        ..instruction(BPF_JMP | comparison, value)
    }
}

fn decide(action: u32) -> sock_filter {
    instruction(BPF_RET, action)
}

fn instruction(code: u32, k: u32) -> sock_filter {
    let code = code as u16;
    sock_filter {
        code,
        jt: 0,
        jf: 0,
        k,
    }
}
