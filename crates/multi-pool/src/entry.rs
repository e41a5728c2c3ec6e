//! `init`, where a program and its workers part ways.

use crate::worker::become_worker;
use crate::{code, mark};
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_os::Executable;
use std::sync::OnceLock;

/// Set by `init`: the executable at that time, or why there can be no workers.
static STARTED: OnceLock<Result<Executable, String>> = OnceLock::new();

const ADVICE: &str = "add `multi_proc::init();` as the first line of `main`, or in tests `multi_proc::init_for_tests!();` outside any function";

/// Makes [`Pool`](crate::Pool) and [`isolate`](crate::isolate) possible. Call it on the first line
/// of `main`; tests use [`init_for_tests!`](crate::init_for_tests) instead.
///
/// In a pool's worker it runs tasks and never returns, so whatever comes before it also runs in
/// every worker. Anywhere else it returns at once.
pub fn init() {
    if STARTED.get().is_some() {
        return;
    }
    let started = STARTED.get_or_init(find_executable);
    // Only the executable's copy of this library can be a worker.
    let Some(socket) = code::is_in_executable().then(mark::socket).flatten() else {
        return;
    };
    let Err(why) = match (socket, started) {
        (Ok(socket), Ok(executable)) => become_worker(socket, code::identity(executable)),
        (Err(error), _) => Err(error.to_string()),
        (_, Err(why)) => Err(why.clone()),
    };
    eprintln!("multi-proc: this process cannot be a worker: {why}");
    multi_worker::exit(1);
}

fn find_executable() -> Result<Executable, String> {
    Err(if multi_os::is_privileged() {
        "a program that is setuid or setgid, or has file capabilities, cannot start workers; use `Processes`".to_owned()
    } else if !multi_os::is_main_thread() {
        format!("`multi_proc::init()` was not called on the main thread; {ADVICE}")
    } else if !code::is_in_executable() {
        "multi-proc is linked into a shared library, and workers need it in the executable; use `Processes`".to_owned()
    } else {
        return Executable::find(mark::socket().is_some()).map_err(|error| {
            format!("cannot find the running executable: {error}; is /proc mounted?")
        });
    })
}

/// The executable, if workers can be started.
pub(crate) fn executable() -> Result<&'static Executable, Failure> {
    let refuse = |message: &str| Failure::text(ErrorKind::NotStarted, message);
    let started = STARTED
        .get()
        .ok_or_else(|| refuse(&format!("workers cannot start without `init`; {ADVICE}")))?;
    started.as_ref().map_err(|why| refuse(why))
}

/// What [`init_for_tests!`](crate::init_for_tests) runs. `entry` is the constructor that
/// calls it.
#[doc(hidden)]
pub fn init_before_main(entry: extern "C" fn()) {
    let is_worker = code::is_in_executable() && matches!(mark::socket(), Some(Ok(_)));
    // The C library would run the others once this one returns, which it will not. If one of them
    // is this again, that must return.
    if !is_worker || multi_os::run_constructors_after(entry) {
        init();
    }
}

/// Does for a test binary what [`init`](crate::init) does for a program. Write it once, outside any
/// function, in each file under `tests/` or in a crate's test module.
///
/// ```
/// multi_proc::init_for_tests!();
///
/// # fn main() { runs_in_another_process() }
/// # /*
/// #[test]
/// # */
/// fn runs_in_another_process() {
///     assert_eq!(multi_proc::isolate(20, |_, n: u32| Ok(n + 1)).unwrap(), 21);
/// }
/// ```
///
/// Workers then start before `main`, where Rust has not yet set up its report of a stack overflow:
/// that shows as SIGSEGV.
#[macro_export]
macro_rules! init_for_tests {
    () => {
        const _: () = {
            #[used]
            #[cfg_attr(
                target_os = "macos",
                unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs")
            )]
            #[cfg_attr(not(target_os = "macos"), unsafe(link_section = ".init_array"))]
            static ENTRY: extern "C" fn() = {
                extern "C" fn enter() {
                    // Apple's linkers may drop the symbol `ENTRY`, so nothing can refer to it.
                    $crate::init_before_main(enter);
                }
                enter
            };
        };
    };
}
