//! `memory_limit` and `cpu_limit`, which a worker sets on itself.

use crate::deadlock::DeadlockWatcher;
use crate::memory;
use crate::port::Port;
use multi_core::backend::Failure;
use multi_link::Options;
use nix::errno::Errno;
use nix::sys::resource::{Resource::RLIMIT_CPU, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::time::ClockId;
use std::io;
use std::time::Duration;

/// The clock that the OS compares with the limit on CPU time. On Linux that is `CPUCLOCK_PROF` of this
/// process, which counts ticks, and on a busy machine drifts from the exact one by a tenth or more.
const CPU_CLOCK: ClockId = match cfg!(target_os = "linux") {
    true => ClockId::from_raw(!0 << 3),
    false => ClockId::CLOCK_PROCESS_CPUTIME_ID,
};

/// Has the signal of `cpu_limit` end the process, whatever the parent does with it.
pub(crate) fn reset_signal(options: &Options) {
    if options.cpu_limit.is_some() {
        // SAFETY: the default action runs no code.
        let _ = unsafe { signal(Signal::SIGXCPU, SigHandler::SigDfl) };
        let _ = SigSet::from(Signal::SIGXCPU).thread_unblock();
    }
}

/// Starts the thread that `memory_limit` may need.
pub fn watch_for_deadlock(options: &Options, port: &mut Port) -> Result<(), Failure> {
    if options.memory_limit.is_some() {
        // The limit may have been set already.
        port.deadlock_watcher = memory::exempt(DeadlockWatcher::start)?;
    }
    Ok(())
}

/// Sets the limits for the user's code that starts the worker.
pub fn apply(options: &Options, port: &Port) -> Result<(), Failure> {
    if options.recycle_above.is_some() || options.is_confined() {
        // That code, or a sandbox, may take away the right to open what this reads.
        let _ = multi_os::own_memory();
    }
    if options.memory_limit.is_some() && !options.is_confined() {
        memory::count_closely();
    }
    if let Some(bytes) = options.memory_limit {
        multi_crash::load_names_for_std();
        multi_runtime::let_memory_run_out();
        memory::limit(bytes, &port.header.ceiling)
            .map_err(|error| Failure::refused("cannot set `memory_limit`", &error))?;
    }
    renew(options)
}

/// Sets what each job gets afresh.
#[inline]
pub(crate) fn renew(options: &Options) -> Result<(), Failure> {
    if options.memory_limit.is_some() {
        // A crash is blamed on the limit if the last call that failed lacked memory.
        Errno::clear();
    }
    options.cpu_limit.map_or(Ok(()), |time| {
        allow_cpu(time).map_err(|error| Failure::refused("cannot set `cpu_limit`", &error))
    })
}

fn allow_cpu(time: Duration) -> io::Result<()> {
    let total = time.saturating_add(CPU_CLOCK.now()?.into());
    // The limit is in whole seconds. What starting up took must not round it up by another one.
    let seconds = total
        .saturating_sub(Duration::from_millis(50))
        .as_secs()
        .saturating_add(1);
    let (_, hard) = getrlimit(RLIMIT_CPU)?;
    // The kernel turns it into nanoseconds, where a larger number would wrap.
    let seconds = seconds.min(u32::MAX.into()).min(hard);
    setrlimit(RLIMIT_CPU, seconds, hard)?;
    // A sandbox may say that it has set a limit, and not have.
    if getrlimit(RLIMIT_CPU)?.0 == seconds {
        return Ok(());
    }
    let message = "this system ignores the limit, so leave it out";
    Err(io::Error::new(io::ErrorKind::Unsupported, message))
}
