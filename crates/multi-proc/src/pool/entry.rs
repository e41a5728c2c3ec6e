//! How a copy of the executable learns that it is a worker, and becomes one.
//!
//! The mark is its `argv[0]`, which, unlike the environment, no program that it starts inherits.
//! The pool's shared memory is its standard input, so no other child of the host ever has that open.

use super::code;
use super::launcher::{Briefing, MARK, SHAPE, link_offset};
use super::work::Thunk;
use crate::child::{self, Call, Port, Terms};
use crate::clock::Anchor;
use crate::link::{Bells, Link};
use crate::sys;
use multi_core::ErrorKind;
use multi_core::backend::Failure;
use multi_wire::Mapping;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::OnceLock;

/// Set by `init`: the executable's identity at that time, or why there can be no workers.
static STARTED: OnceLock<Result<String, String>> = OnceLock::new();

/// Makes [`Pool`](crate::Pool) and [`isolate`](crate::isolate) possible. Call it on the first line
/// of `main`; tests use [`init_for_tests!`](crate::init_for_tests) instead.
///
/// In a pool's worker it runs tasks and never returns, so whatever comes before it also runs in
/// every worker. Anywhere else it returns at once.
pub fn init() {
    if STARTED.get().is_some() {
        return;
    }
    let started = STARTED.get_or_init(|| {
        if sys::is_privileged() {
            Err("a setuid or setgid program cannot start workers; use `Processes`".to_owned())
        } else if !sys::is_main_thread() {
            Err(format!("`multi_proc::init()` was not called on the main thread; {ADVICE}"))
        } else if !code::is_in_executable() {
            Err("multi-proc is linked into a shared library, and workers need it in the executable; use `Processes`".to_owned())
        } else {
            code::identity().map_err(|error| format!("cannot find the running executable: {error}; is /proc mounted?"))
        }
    });
    let arguments = sys::arguments();
    if let Some(briefing) = arguments
        .first()
        .and_then(|first| first.to_str()?.strip_prefix(MARK))
        && !sys::is_privileged()
    {
        let Err(why) = started
            .clone()
            .and_then(|identity| become_worker(briefing, &identity));
        eprintln!("multi-proc: this process cannot be a worker: {why}");
        child::exit(1);
    }
}

const ADVICE: &str = "add `multi_proc::init();` as the first line of `main`, or in tests `multi_proc::init_for_tests!();` outside any function";

/// The executable's identity, if workers can be started.
pub(super) fn identity() -> Result<&'static str, Failure> {
    let refuse = |message: &str| Failure::text(ErrorKind::NotStarted, message);
    let started = STARTED
        .get()
        .ok_or_else(|| refuse(&format!("workers cannot start without `init`; {ADVICE}")))?;
    started.as_deref().map_err(|why| refuse(why))
}

fn become_worker(briefing: &str, identity: &str) -> Result<std::convert::Infallible, String> {
    let briefing = Briefing::parse(briefing, identity)
        .ok_or("its executable is not the build that started it; restart the program")?;
    let port =
        open_port(briefing.seat).map_err(|error| format!("cannot reach its pool: {error}"))?;
    // SAFETY: the parent is the same build, and named functions of these types.
    let (packs, on_start) = unsafe {
        let packs = briefing
            .packs
            .iter()
            .map(|&name| code::function(name))
            .collect();
        (
            packs,
            briefing
                .on_start
                .map(|name| code::function::<fn() -> anyhow::Result<()>>(name)),
        )
    };
    let terms = Terms {
        packs,
        max_result_size: briefing.max_result_size,
        memory_limit: briefing.memory_limit,
        ..crate::options::Options::default().terms(briefing.task_timeout)
    };
    let set_up = |apply_limits: &dyn Fn() -> _| {
        sys::restore_program_name();
        set_signals();
        child::die_with_parent(briefing.parent, false, false)?;
        apply_limits()?;
        on_start.map_or(Ok(()), child::on_start)
    };
    // SAFETY: the parent is the same build, and `work` put the names at the start of the argument.
    let run = |call: Call<'_>| unsafe { Thunk::run(call) };
    child::serve(port, &terms, Anchor::get(), set_up, run)
}

fn open_port(seat: usize) -> io::Result<Port> {
    let stdin = io::stdin();
    let bells = Bells::new(Mapping::of_file(stdin.as_fd(), 0, Bells::LEN)?);
    let link = Link::new(
        Mapping::of_file(stdin.as_fd(), link_offset(seat), SHAPE.len())?,
        SHAPE,
    );
    let nothing = File::open("/dev/null")?;
    // SAFETY: both descriptors are open, and standard input stays so.
    sys::check(unsafe { libc::dup2(nothing.as_raw_fd(), libc::STDIN_FILENO) })?;
    Ok(Port::new(link, bells))
}

fn set_signals() {
    // What Ctrl-C means is for the parent to say, and a worker dies with it. Unlike ignoring the
    // signal, a handler does not pass on to the programs that a task starts.
    extern "C" fn leave_to_parent(_: i32) {}
    // SAFETY: the handler does nothing.
    unsafe {
        libc::signal(
            libc::SIGINT,
            leave_to_parent as extern "C" fn(i32) as libc::sighandler_t,
        );
        // As in any Rust program, which a worker that starts before `main` is not yet.
        libc::signal(libc::SIGPIPE, libc::SIG_IGN);
    }
}

/// What [`init_for_tests!`](crate::init_for_tests) runs. `entry` is the constructor that
/// calls it.
#[doc(hidden)]
pub fn init_before_main(entry: extern "C" fn()) {
    let is_worker = sys::arguments()
        .first()
        .is_some_and(|first| first.as_encoded_bytes().starts_with(MARK.as_bytes()));
    if is_worker && !sys::is_privileged() {
        // The C library would run them once this one returns, which it will not.
        sys::run_constructors_after(entry);
    }
    init();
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
