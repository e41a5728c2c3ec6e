//! The traces of panics and of returned errors, which are taken only under `RUST_BACKTRACE`.

use super::{IS_ON, trace, unwind};
use multi_wire::relay::append_backtrace;
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use std::backtrace::{Backtrace, BacktraceStatus};
use std::cell::Cell;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    static LATEST_PANIC: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Whether std's panic hook prints a backtrace. As there, the variable is read once.
pub(crate) fn traces_panics() -> bool {
    // Not a `OnceLock`, which a fork could leave half set.
    static ANSWER: AtomicU8 = AtomicU8::new(0);
    if ANSWER.load(Relaxed) == 0 {
        let is_on = std::env::var_os("RUST_BACKTRACE").is_some_and(|it| it != "0");
        ANSWER.store(1 + u8::from(is_on), Relaxed);
    }
    ANSWER.load(Relaxed) == 2
}

/// Keeps the trace of this thread's panic. It is for a panic hook.
pub(crate) fn note_panic() {
    if IS_ON {
        let trace = trace::collect(|visit| unwind::walk(visit));
        let _ = LATEST_PANIC.try_with(|latest| latest.set(trace));
    }
}

/// Adds the trace of this thread's latest panic to the failure in `out`, within `limit` bytes.
pub(crate) fn append_panic(out: &mut Vec<u8>, limit: usize) {
    append_backtrace(out, &LATEST_PANIC.take(), limit);
}

/// Adds anyhow's trace of `error`, if it has one, to that error in `out`, within `limit` bytes.
pub(crate) fn append_returned(out: &mut Vec<u8>, error: &anyhow::Error, limit: usize) {
    if IS_ON && error.backtrace().status() == BacktraceStatus::Captured {
        append_backtrace(out, &trace_of(error.backtrace()), limit);
    }
}

/// Forgets a panic that a task has caught.
#[inline]
pub(crate) fn forget_panic() {
    if traces_panics() {
        LATEST_PANIC.take();
    }
}

/// The trace of the addresses in `backtrace`.
///
/// std shows them only beside the names, and reading the files that have those takes each new
/// process a tenth of a second or more. So it may open none meanwhile, if no other thread minds.
fn trace_of(backtrace: &Backtrace) -> Vec<u8> {
    let is_alone = multi_runtime::thread_names().is_empty();
    let limits = getrlimit(RLIMIT_NOFILE).ok().filter(|_| is_alone);
    limits.map(|(_, hard)| setrlimit(RLIMIT_NOFILE, 0, hard));
    let text = format!("{backtrace:#}");
    limits.map(|(soft, hard)| setrlimit(RLIMIT_NOFILE, soft, hard));

    // As in `  12:     0x55d0c0de1234 - name`, again for each inlined call if names were found.
    let address = |line: &str| {
        let (start, name) = line.split_once(" - ")?;
        let address = usize::from_str_radix(start.split_once(" 0x")?.1, 16).ok()?;
        Some((address.checked_sub(1)?, name != "<unknown>"))
    };
    let mut frames = Vec::from_iter(text.lines().filter_map(address));
    frames.dedup_by(|a, b| a == b && a.1);
    trace::collect(|visit| _ = frames.iter().all(|&(address, _)| visit(address)))
}
