//! `memory_limit` and `cpu_limit`, which a worker sets on itself.

use super::Terms;
use crate::sys::{self, check};
use multi_core::backend::Failure;
use std::time::Duration;
use std::{io, mem, ptr};

/// Sets the soft limit on `resource`, which may not pass the hard one.
fn set_limit(resource: i32, value: u64) -> io::Result<()> {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    let wanted = |limit: &libc::rlimit| limit.rlim_max.min(value);
    // SAFETY: the calls write and read one `rlimit`.
    unsafe {
        check(libc::getrlimit(resource as _, &mut limit))?;
        limit.rlim_cur = wanted(&limit);
        check(libc::setrlimit(resource as _, &limit))?;
        check(libc::getrlimit(resource as _, &mut limit))?;
    }
    // qemu, for one, says that it has set a limit on memory, and has not.
    if limit.rlim_cur == wanted(&limit) {
        Ok(())
    } else {
        let message = "this system ignores the limit, so leave it out";
        Err(io::Error::new(io::ErrorKind::Unsupported, message))
    }
}

/// Sets what holds for the worker's whole life.
pub(super) fn apply(terms: &Terms) -> Result<(), Failure> {
    if let Some(bytes) = terms.memory_limit {
        // Unlike the limit on address space, this leaves out what is only reserved or is shared.
        sys::data_size()
            .and_then(|now| set_limit(libc::RLIMIT_DATA as _, now.saturating_add(bytes as u64)))
            .map_err(|error| Failure::refused("cannot set `memory_limit`", &error))?;
    }
    if terms.cpu_limit.is_some() {
        // SAFETY: all zeros is a valid `sigset_t`, and the default action needs no handler.
        unsafe {
            let mut signals = mem::zeroed();
            libc::sigemptyset(&mut signals);
            libc::sigaddset(&mut signals, libc::SIGXCPU);
            libc::signal(libc::SIGXCPU, libc::SIG_DFL);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &signals, ptr::null_mut());
        }
    }
    renew(terms)
}

/// Sets what each job gets afresh.
#[inline]
pub(super) fn renew(terms: &Terms) -> Result<(), Failure> {
    terms.cpu_limit.map_or(Ok(()), |time| {
        allow_cpu(time).map_err(|error| Failure::refused("cannot set `cpu_limit`", &error))
    })
}

fn allow_cpu(time: Duration) -> io::Result<()> {
    let mut used = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call writes one `timespec`.
    check(unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut used) })?;
    let total = time.saturating_add(Duration::new(used.tv_sec as u64, used.tv_nsec as u32));
    // The limit is in whole seconds. What starting up took must not round it up by another one.
    let seconds = total
        .saturating_sub(Duration::from_millis(50))
        .as_secs()
        .saturating_add(1);
    // The kernel turns it into nanoseconds, where a larger number would wrap.
    set_limit(libc::RLIMIT_CPU as _, seconds.min(u32::MAX.into()))
}
