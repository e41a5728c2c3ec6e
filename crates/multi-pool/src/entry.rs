//! Where a program and its workers part ways: in a constructor, or else at `init`.

use crate::mark::{self, Entry};
use crate::program::Program;
use crate::strays;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// Whether a copy of this program would come to `init`.
static HAS_INIT: AtomicBool = AtomicBool::new(false);
/// Whether a copy would come to `at_load`, and not to the present pool first. A linker may also have
/// left the constructor out.
static IS_LOADED: AtomicBool = AtomicBool::new(false);

#[used]
#[cfg_attr(
    target_os = "macos",
    unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs")
)]
#[cfg_attr(not(target_os = "macos"), unsafe(link_section = ".init_array"))]
static CONSTRUCTOR: extern "C" fn() = at_load;

/// Every program that links this crate runs it, so it does little where there is no mark.
extern "C" fn at_load() {
    strays::note_inherited();
    if !multi_os::module::is_in_executable() {
        multi_os::host_output::note();
    }
    if let Some(arrival) = mark::take().filter(|it| it.entry != Entry::Init) {
        (arrival.main)(arrival, || {
            // SAFETY: the loader has called this function, and a worker never returns.
            unsafe { multi_os::run_constructors_after(at_load) };
            IS_LOADED.store(true, Relaxed);
        });
    }
    // Only Linux can tell later which file a process runs.
    if cfg!(target_os = "macos") {
        let _ = Program::get(false);
    }
    IS_LOADED.store(true, Relaxed);
}

/// Has whatever comes before it in `main` run in every worker of a [`Pool`](crate::Pool) too.
/// Without it, workers start before `main`.
///
/// ```
/// use std::sync::OnceLock;
///
/// static GREETING: OnceLock<String> = OnceLock::new();
///
/// fn main() -> anyhow::Result<()> {
///     GREETING.get_or_init(|| "hello".to_owned());
///     multi_proc::init();
///     let seen = multi_proc::isolate((), |_, ()| Ok(GREETING.get().cloned()))?;
///     assert_eq!(seen.as_deref(), Some("hello"));
///     Ok(())
/// }
/// ```
///
/// In a pool's worker it runs tasks and never returns. Anywhere else it returns at once. It has no
/// effect on another thread than the main one, or in a shared library.
///
/// Under `#[tokio::main]` the code before it includes the runtime, whose threads keep a worker from forking.
pub fn init() {
    if !multi_os::is_main_thread() || !multi_os::module::is_in_executable() {
        return;
    }
    let arrival = mark::take();
    if arrival.is_some_and(|it| it.entry != Entry::Init) || HAS_INIT.swap(true, Relaxed) {
        return;
    }
    if let Some(arrival) = arrival {
        (arrival.main)(arrival, || ());
    }
    // The program may be about to give up the right to look.
    let _ = Program::get(false);
}

/// Where a copy of this program is to become a worker, unless it would start workers of its own
/// on the way there.
pub(crate) fn choose() -> Result<Entry, &'static str> {
    if mark::is_left_over() {
        Err(
            "this process was started as a worker and has not become one, so it cannot build a \
            pool; build it on first use, and not in a constructor",
        )
    } else if HAS_INIT.load(Relaxed) {
        Ok(Entry::Init)
    } else if IS_LOADED.load(Relaxed) {
        Ok(Entry::Constructor)
    } else {
        Err(
            "a pool cannot be built in a constructor, which each worker would run too; build it on \
            first use",
        )
    }
}
