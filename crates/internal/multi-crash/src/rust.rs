//! The traces of panics and of returned errors, which are taken only under `RUST_BACKTRACE`.

use super::{IS_ON, trace, unwind};
use multi_os::clock::{self, Moment};
use multi_runtime::ClosedGate;
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use std::backtrace::{Backtrace, BacktraceStatus};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Duration;

/// How long std may take to find the names in a backtrace.
const FINDING_NAMES: Duration = Duration::from_secs(2);

thread_local! {
    static LATEST_PANIC: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    /// The first use of the other costs a new process several page faults.
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

/// Whether std's panic hook prints a backtrace. As there, the variable is read once.
pub fn traces_panics() -> bool {
    // Not a `OnceLock`, which a fork could leave half set.
    static ANSWER: AtomicU8 = AtomicU8::new(0);
    if ANSWER.load(Relaxed) == 0 {
        let is_on = std::env::var_os("RUST_BACKTRACE").is_some_and(|it| it != "0");
        ANSWER.store(1 + u8::from(is_on), Relaxed);
    }
    ANSWER.load(Relaxed) == 2
}

/// Whether an error made with anyhow has a backtrace.
pub fn traces_errors() -> bool {
    Backtrace::capture().status() == BacktraceStatus::Captured
}

/// Keeps the trace of this thread's panic. It is for a panic hook.
pub fn note_panic() {
    if IS_ON {
        let trace = trace::collect(|visit| unwind::walk(visit));
        HAS_PANICKED.set(true);
        let _ = LATEST_PANIC.try_with(|latest| latest.set(trace));
    }
}

/// Takes the trace of this thread's latest panic. It is empty if there is none.
pub fn take_panic_trace() -> Vec<u8> {
    LATEST_PANIC.take()
}

/// The trace of a returned error's `backtrace`. It is empty if none was captured, or if reading it
/// could make the task miss its `deadline`.
pub fn error_trace(backtrace: &Backtrace, deadline: Moment) -> Vec<u8> {
    if !IS_ON || backtrace.status() != BacktraceStatus::Captured {
        return Vec::new();
    }
    let has_time = deadline > clock::after(clock::now(), FINDING_NAMES);
    let text = text_without_names(backtrace);
    let text = text.or_else(|| has_time.then(|| format!("{backtrace:#}")));
    trace_of(&text.unwrap_or_default())
}

/// Has std load the files that it needs to print an error's backtrace, if errors have one.
///
/// That takes tens of megabytes, and std deadlocks if it is refused them. So it comes before
/// `memory_limit`, and once for all forks.
pub fn load_names_for_std() {
    static IS_LOADED: AtomicBool = AtomicBool::new(false);
    if !IS_LOADED.swap(true, Relaxed) {
        drop(Backtrace::capture().to_string());
    }
}

/// Forgets a panic that a task has caught.
#[inline]
pub fn forget_panic() {
    if HAS_PANICKED.replace(false) {
        LATEST_PANIC.take();
    }
}

/// std shows addresses only beside the names, and reading the files that have those takes each new
/// process a tenth of a second or more. So it may open none meanwhile, if no other thread can mind.
fn text_without_names(backtrace: &Backtrace) -> Option<String> {
    let _gate = ClosedGate::when_alone(Duration::ZERO).ok()?.ok()?;
    let (soft, hard) = getrlimit(RLIMIT_NOFILE).ok()?;
    setrlimit(RLIMIT_NOFILE, 0, hard).ok()?;
    let text = format!("{backtrace:#}");
    // It could be lowered, so it can be raised.
    let _ = setrlimit(RLIMIT_NOFILE, soft, hard);
    Some(text)
}

/// The trace of the addresses in std's `text`.
fn trace_of(text: &str) -> Vec<u8> {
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
