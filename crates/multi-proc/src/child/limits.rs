//! `memory_limit` and `cpu_limit`, which a worker sets on itself.

use crate::options::Options;
use crate::sys;
use multi_core::backend::Failure;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::time::ClockId;
use std::io;
use std::time::Duration;

/// Sets the soft limit on `resource`, which may not pass the hard one.
fn set_limit(resource: Resource, value: u64) -> io::Result<()> {
    let (_, hard) = getrlimit(resource)?;
    setrlimit(resource, value.min(hard), hard)?;
    // qemu, for one, says that it has set a limit on memory, and has not.
    if getrlimit(resource)?.0 == value.min(hard) {
        return Ok(());
    }
    let message = "this system ignores the limit, so leave it out";
    Err(io::Error::new(io::ErrorKind::Unsupported, message))
}

/// Sets what holds for the worker's whole life.
pub(crate) fn apply(options: &Options) -> Result<(), Failure> {
    if let Some(bytes) = options.memory_limit {
        // Unlike the limit on address space, this leaves out what is only reserved or is shared.
        let unsupported = io::Error::new(io::ErrorKind::Unsupported, "macOS cannot enforce it");
        let now = if cfg!(target_os = "linux") {
            sys::own_memory()
        } else {
            Err(unsupported)
        };
        now.and_then(|now| {
            set_limit(
                Resource::RLIMIT_DATA,
                now.allocated.saturating_add(bytes as u64),
            )
        })
        .map_err(|error| Failure::refused("cannot set `memory_limit`", &error))?;
    }
    if options.cpu_limit.is_some() {
        // SAFETY: the default action runs no code.
        let _ = unsafe { signal(Signal::SIGXCPU, SigHandler::SigDfl) };
        let _ = SigSet::from(Signal::SIGXCPU).thread_unblock();
    }
    renew(options)
}

/// Sets what each job gets afresh.
#[inline]
pub(super) fn renew(options: &Options) -> Result<(), Failure> {
    options.cpu_limit.map_or(Ok(()), |time| {
        allow_cpu(time).map_err(|error| Failure::refused("cannot set `cpu_limit`", &error))
    })
}

fn allow_cpu(time: Duration) -> io::Result<()> {
    let total = time.saturating_add(ClockId::CLOCK_PROCESS_CPUTIME_ID.now()?.into());
    // The limit is in whole seconds. What starting up took must not round it up by another one.
    let seconds = total
        .saturating_sub(Duration::from_millis(50))
        .as_secs()
        .saturating_add(1);
    // The kernel turns it into nanoseconds, where a larger number would wrap.
    set_limit(Resource::RLIMIT_CPU, seconds.min(u32::MAX.into()))
}
