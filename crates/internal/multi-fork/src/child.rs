//! What a forked child does to become a worker.

use crate::exec_socket::ExecSocket;
use crate::task_thread;
use multi_core::backend::Failure;
use multi_link::Options;
use multi_os::clock::Anchor;
use multi_os::descendants::Mark;
use multi_output::WorkerEnds;
use multi_runtime::CallerSpan;
use multi_runtime::timer::Deadlines;
use multi_worker::{Assignment, ParentWatcher, Port, Run, signals};
use nix::sys::signal::SigSet;
use nix::unistd::{dup2_stderr, dup2_stdout};
use std::ffi::CString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

/// How a worker is forked.
#[derive(Clone, Default)]
pub struct ForkOptions {
    /// The user's `on_start`.
    pub on_start: Option<Arc<dyn Fn() -> anyhow::Result<()> + Send + Sync>>,
    /// What the child does first, on its only thread, to enter a sandbox.
    pub confine: Option<Arc<dyn Fn() -> anyhow::Result<()> + Send + Sync>>,
    /// Whether the user has vouched for the program's other threads.
    pub assume_fork_safe: bool,
    /// Whether the signal handlers were set for the tasks, by a pool's worker.
    pub keeps_handlers: bool,
    /// Whether tasks use what may not change threads.
    pub stays_on_thread: bool,
    /// Whether it prints where this process does, with no pipe of its own.
    pub shares_output: bool,
}

/// What the parent has made ready before the fork.
pub(crate) struct Inheritance {
    parent: i32,
    exec_socket: Option<Arc<ExecSocket>>,
    /// What the worker's descendants inherit.
    pub mark: Mark,
    /// The value of the mark's variable, if it needs one.
    variable: Option<std::ffi::OsString>,
    /// That of the forking thread, which has blocked every signal since.
    mask: SigSet,
    anchor: Anchor,
    deadlines: Deadlines,
    span: CallerSpan,
    pipes: WorkerEnds,
}

impl Inheritance {
    /// Call it on the thread that will fork.
    pub fn new(options: &Options, exec_socket: Option<Arc<ExecSocket>>, pipes: WorkerEnds) -> Self {
        // Here these are done once for all forks.
        multi_crash::traces_panics();
        if options.memory_limit.is_some() {
            multi_crash::load_names_for_std();
        }
        let mark = Mark::for_child();
        Self {
            parent: std::process::id().cast_signed(),
            exec_socket,
            mark,
            variable: (!mark.fits_limit()).then(|| mark.variable()),
            mask: SigSet::thread_get_mask().unwrap_or_else(|_| SigSet::empty()),
            anchor: Anchor::get(),
            deadlines: Deadlines::get(),
            span: CallerSpan::current(),
            pipes,
        }
    }
}

/// Calls `run` for each job of `assignment`, and ends the process.
///
/// # Safety
///
/// This must be a new child, with one thread and no lock of the library's. Unless `fork_options` say
/// that tasks stay on the forking thread, `run` must be fit to run on another.
pub(crate) unsafe fn become_worker(
    (options, fork_options): (&Options, &ForkOptions),
    inherited: Inheritance,
    (port, assignment): (Port, Assignment),
    run: Run<'_>,
) -> ! {
    let (mark, mask, anchor) = (inherited.mark, inherited.mask, inherited.anchor);
    if !fork_options.keeps_handlers {
        signals::forget_handlers();
    }
    signals::leave_to_parent();
    let confine = fork_options.confine.as_deref();
    let mut started = confine.map_or(Ok(()), |it| {
        multi_worker::at_start("confining the fork", it)
    });
    inherited.variable.into_iter().for_each(set_variable);
    inherited.deadlines.inherit();
    let socket = inherited.exec_socket.map(ExecSocket::let_go);
    let watcher = ParentWatcher::new(inherited.parent, socket, mark, &port);

    let mut parts = Some((port, inherited.span, inherited.pipes));
    let mut serve = |has_own_thread: bool, started: Result<(), Failure>| {
        let (port, span, pipes) = parts.take().expect("only one thread serves");
        signals::set_mask(mask);
        let set_up = |port: &mut Port| {
            started?;
            if has_own_thread {
                multi_crash::name_overflows(port.record());
            }
            set_up(options, fork_options, pipes, port)
        };
        let setting = (options, anchor, mark, assignment);
        span.run(|| multi_worker::serve(port, setting, set_up, |(), job| run(job)));
    };
    if !fork_options.stays_on_thread && started.is_ok() {
        multi_worker::add_to_estimate(multi_os::stack_size());
        // The parent may be a worker itself, whose `memory_limit` this process has.
        std::mem::forget(multi_worker::Room::new(multi_os::stack_size()));
        let work = &mut || serve(true, Ok(()));
        // SAFETY: the caller vouches for `run`, and all else that `serve` uses is now that thread's
        // alone, or is only read. It does not unwind, and this function does not return.
        started = unsafe { task_thread::hand_over(&watcher, work) }.map_err(|error| {
            let advice = "set a lower `limit`, or raise the limit on threads or memory";
            Failure::refused(
                format!("the OS refused the task's thread; {advice}"),
                &error,
            )
        });
    }
    serve(false, started.and_then(|()| watcher.watch_on_new_thread()));
    multi_worker::leave()
}

/// std's own call would wait for its lock, which a thread that was vouched for may have been
/// holding to read.
fn set_variable(value: std::ffi::OsString) {
    if let (Ok(name), Ok(value)) = (CString::new(Mark::VARIABLE), CString::new(value.into_vec())) {
        // SAFETY: both strings end in a NUL, and this process has no other thread.
        unsafe { libc::setenv(name.as_ptr(), value.as_ptr(), 1) };
    }
}

fn redirect(pipes: WorkerEnds) -> nix::Result<()> {
    if let Some(pipe) = pipes.output() {
        dup2_stdout(pipe)?;
        multi_worker::write_whole_lines();
    }
    pipes.errors().map_or(Ok(()), dup2_stderr)
}

fn set_up(
    options: &Options,
    fork_options: &ForkOptions,
    pipes: WorkerEnds,
    port: &mut Port,
) -> Result<(), Failure> {
    multi_worker::skip_exit_handlers();
    redirect(pipes)
        .map_err(|error| Failure::refused("cannot redirect its output", &error.into()))?;
    multi_worker::watch_for_deadlock(options, port)?;
    multi_worker::apply_limits(options, port)?;
    if let Some(hook) = &fork_options.on_start {
        multi_worker::at_start("`on_start`", &**hook)?;
    }
    ParentWatcher::hang_up_with_parent();
    Ok(())
}
