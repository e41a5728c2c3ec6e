//! Under `fork_each_call`, a confined worker keeps each job out of its own memory.
//!
//! A task's fork can read all that its parent has had, also in buffers that have been freed. So the worker
//! neither claims a job nor passes a value on. It leaves that to a fork that lives for the one job,
//! and of which the task's is a fork in turn.

use crate::each_call::close_gate;
use multi_core::backend::{Failure, attempt};
use multi_os::signal::{die_of, with_signals_blocked};
use multi_worker::{exit, signals};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork, getpid, getppid};
use std::io;
use std::os::fd::AsFd;

/// Calls `work` in a fork, and blocks until that is gone. If the fork is killed, so is this process.
///
/// # Errors
///
/// There is no fork, and `work` has not been called.
pub fn in_short_lived_fork(work: &mut dyn FnMut()) -> Result<(), Failure> {
    let (gate, parent) = (close_gate()?, getpid());
    let streams: [&dyn AsFd; 2] = [&io::stdout(), &io::stderr()];
    let flags = streams.map(|it| fcntl(it, FcntlArg::F_GETFL));
    let forked = with_signals_blocked(|| {
        // SAFETY: every other thread is at rest behind the gate, holding no lock. The child leaves
        // this function only by exiting.
        let forked = unsafe { fork() };
        if let Ok(ForkResult::Child) = forked {
            signals::leave_to_parent();
        }
        forked
    });
    let refused = "the OS refused to fork; raise the limit on processes or memory";
    let ForkResult::Parent { child } =
        forked.map_err(|it| Failure::refused(refused, &it.into()))?
    else {
        multi_os::signal_at_parents_end(Signal::SIGKILL);
        exit(if getppid() == parent && attempt(work).is_ok() {
            0
        } else {
            101
        })
    };
    drop(gate);
    loop {
        match waitpid(child, None) {
            Err(Errno::EINTR) => {}
            Ok(WaitStatus::Signaled(_, signal, _)) => die_of(signal),
            _ => break,
        }
    }
    // All the forks share these, and a later task's `println!` would panic at `O_NONBLOCK`.
    for (stream, flags) in streams.into_iter().zip(flags) {
        let _ = flags.and_then(|it| fcntl(stream, FcntlArg::F_SETFL(OFlag::from_bits_retain(it))));
    }
    Ok(())
}
