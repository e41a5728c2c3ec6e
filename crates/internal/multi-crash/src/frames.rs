//! Walking a stack by its frame pointers, which every function that calls another keeps on arm64 macOS.
//!
//! The unwinder there goes from a signal's handler to the interrupted function's caller. It never shows
//! the interrupted address, which is how the handler's own frames are told from the rest.

use super::unwind::Visitor;

/// More than a record holds.
const MOST_FRAMES: usize = 1024;

/// The system's libraries keep a signature in the bits above these.
const ADDRESS_BITS: usize = usize::MAX >> 16;

/// What a frame pointer points to.
#[derive(Clone, Copy)]
#[repr(C)]
struct Frame {
    callers: usize,
    return_address: usize,
}

/// Visits `pc`, and then the calls that led to it. `link` and `frame` are the interrupted registers.
///
/// # Safety
///
/// `frame` must start a chain of frames, or a fault must be able to end the process.
pub(crate) unsafe fn walk(
    pc: usize,
    link: usize,
    frame: usize,
    function_at: &dyn Fn(usize) -> usize,
    visit: Visitor<'_>,
) {
    let call_before = |address: usize| (address & ADDRESS_BITS).checked_sub(1);
    let (mut next, mut last) = (frame, 0);
    let calls = std::iter::from_fn(|| {
        // A caller's frame lies above its callee's.
        if next <= last || !next.is_multiple_of(align_of::<Frame>()) {
            return None;
        }
        // SAFETY: the caller answers for the chain.
        let frame = unsafe { (next as *const Frame).read_volatile() };
        (last, next) = (next, frame.callers);
        call_before(frame.return_address)
    });
    let mut calls = calls.take(MOST_FRAMES).peekable();
    if !visit(pc) {
        return;
    }
    // A function that has made no frame has its caller only in `link`. In one that has, that
    // register holds the frame's own return address, or that of a call which has returned.
    let caller = call_before(link)
        .filter(|call| calls.peek() != Some(call) && function_at(*call) != function_at(pc));
    _ = caller.into_iter().chain(calls).all(visit);
}

#[cfg(test)]
mod tests {
    /// Each function has 0x100 bytes. The stack has two frames, and the second points back at the first.
    fn walked(pc: usize, link: usize) -> Vec<usize> {
        let mut stack = [0_usize; 4];
        let (start, signed) = (stack.as_mut_ptr(), 0x5a00 << 48 | 0x404);
        let frames = start.expose_provenance();
        let mut seen = Vec::new();
        let mut visit = |address| {
            seen.push(address);
            true
        };
        // SAFETY: both frames are in `stack`.
        unsafe {
            start
                .cast::<[usize; 4]>()
                .write([frames + 16, 0x304, frames, signed]);
            super::walk(pc, link, frames, &|it| it & !0xff, &mut visit);
        }
        seen
    }

    #[test]
    fn each_caller_comes_once_whatever_the_link_register_holds() {
        assert_eq!(walked(0x110, 0x204), [0x110, 0x203, 0x303, 0x403]);
        assert_eq!(walked(0x210, 0x304), [0x210, 0x303, 0x403]);
        assert_eq!(walked(0x210, 0x208), [0x210, 0x303, 0x403]);
    }
}
