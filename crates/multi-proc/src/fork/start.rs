//! What a forked child does to become a worker.

use super::forker::Forker;
use super::task_thread;
use super::tether::Tether;
use crate::child::{self, Answer, Call, Jobs, Lifeline, Port, signals};
use crate::clock::Anchor;
use crate::{crash, sys};
use multi_core::backend::Failure;
use multi_runtime::CallerSpan;
use multi_runtime::descendants::Mark;
use multi_runtime::timer::Deadlines;
use nix::sys::signal::SigSet;
use std::ffi::CString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

/// What the parent has made ready before the fork.
pub(super) struct Inheritance {
    pub parent: i32,
    pub tether: Option<Arc<Tether>>,
    pub mark: Mark,
    /// The value of the mark's variable, if it needs one.
    pub variable: Option<std::ffi::OsString>,
    /// That of the forking thread, which has blocked every signal since.
    pub mask: SigSet,
    pub anchor: Anchor,
    pub deadlines: Deadlines,
    pub span: CallerSpan,
    /// For captured output.
    pub pipe: Option<OwnedFd>,
}

/// Calls `run` for each of `jobs`, and ends the process.
///
/// # Safety
///
/// This must be a new child, with one thread and no lock of the library's. Unless the `forker` says
/// that tasks stay on the forking thread, `run` must be fit to run on another.
pub(super) unsafe fn become_worker(
    forker: &Forker,
    inherited: Inheritance,
    (port, jobs): (Port, Jobs),
    run: &mut dyn FnMut(&mut Call<'_>) -> Answer,
) -> ! {
    let Inheritance {
        parent,
        mark,
        mask,
        anchor,
        ..
    } = inherited;
    if !forker.keeps_handlers {
        signals::forget_handlers();
    }
    signals::leave_to_parent();
    inherited.variable.into_iter().for_each(set_variable);
    inherited.deadlines.inherit();
    let socket = inherited.tether.map(Tether::let_go);
    let lifeline = Lifeline::new(parent, socket, mark, &port);

    let mut parts = Some((port, inherited.span, inherited.pipe));
    let mut serve = |has_own_thread: bool, started: Result<(), Failure>| {
        let (port, span, pipe) = parts.take().expect("only one thread serves");
        signals::set_mask(mask);
        let set_up = |port: &mut Port| {
            started?;
            if has_own_thread {
                crash::name_overflows(port.record());
            }
            set_up(forker, pipe, port)
        };
        let terms = (&forker.terms, anchor, mark, jobs);
        span.run(|| child::serve(port, terms, set_up, |(), call| run(call)));
    };
    let mut started = Ok(());
    if !forker.stays_on_thread {
        // The parent may be a worker itself, whose `memory_limit` this process has.
        std::mem::forget(child::Room::new(sys::stack_size()));
        let work = &mut || serve(true, Ok(()));
        // SAFETY: the caller vouches for `run`, and all else that `serve` uses is now that thread's
        // alone, or is only read. It does not unwind, and this function does not return.
        started = unsafe { task_thread::hand_over(&lifeline, work) }.map_err(|error| {
            let advice = "set a lower `limit`, or raise the limit on threads or memory";
            Failure::refused(
                format!("the OS refused the task's thread; {advice}"),
                &error,
            )
        });
    }
    serve(false, started.and_then(|()| lifeline.watch_on_new_thread()));
    child::leave()
}

/// std's own call would wait for its lock, which a thread that was vouched for may have been
/// holding to read.
fn set_variable(value: std::ffi::OsString) {
    if let (Ok(name), Ok(value)) = (CString::new(Mark::VARIABLE), CString::new(value.into_vec())) {
        // SAFETY: both strings end in a NUL, and this process has no other thread.
        unsafe { libc::setenv(name.as_ptr(), value.as_ptr(), 1) };
    }
}

fn set_up(forker: &Forker, pipe: Option<OwnedFd>, port: &mut Port) -> Result<(), Failure> {
    child::skip_exit_handlers();
    let redirected = pipe.map_or(Ok(()), child::redirect);
    redirected.map_err(|error| Failure::refused("cannot capture its output", &error))?;
    child::apply_limits(&forker.terms, port)?;
    if let Some(hook) = &forker.on_start {
        child::at_start("`on_start`", &**hook)?;
    }
    Lifeline::hang_up_with_parent();
    Ok(())
}
