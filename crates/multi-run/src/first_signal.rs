//! Telling a second signal from a copy of the first.
//!
//! A terminal sends SIGINT to a whole process group. A wrapper in that group, such as npm, may
//! forward its own to its child, which then gets two for one Ctrl-C, in either order.
//!
//! All of this runs in a signal handler.

use nix::sys::signal::SIGINT;
use nix::unistd::{Pid, getpgid, getpgrp};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

/// How far apart the terminal's signal and a copy of it may be.
const COPY_WINDOW_MS: u32 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// SIGINT from the terminal.
    Terminal,
    /// SIGINT from another process of this group.
    Wrapper,
    Other,
}

impl Source {
    fn of(info: &libc::siginfo_t) -> Self {
        if info.si_signo != SIGINT as i32 {
            return Self::Other;
        }
        // SAFETY: the kernel fills the whole structure, and any bits are a valid pid.
        let sender = Pid::from_raw(unsafe { info.si_pid() });
        if sender == Pid::this() {
            Self::Other
        } else if sender.as_raw() > 0 && getpgid(Some(sender)) == Ok(getpgrp()) {
            Self::Wrapper
        } else if may_be_from_terminal(info) {
            Self::Terminal
        } else {
            Self::Other
        }
    }
}

#[cfg(all(target_os = "linux", not(multi_portable)))]
fn may_be_from_terminal(info: &libc::siginfo_t) -> bool {
    info.si_code == libc::SI_KERNEL
}

/// POSIX has no mark for a terminal's signal.
#[cfg(not(all(target_os = "linux", not(multi_portable))))]
fn may_be_from_terminal(_: &libc::siginfo_t) -> bool {
    true
}

/// What a signal is to the process that gets it.
pub(crate) enum Arrival {
    First,
    Copy,
    Second,
}

/// Which process last had a first signal, from where, and when.
pub(crate) struct FirstSignal {
    epoch: Instant,
    /// A packed [`Record`], since handlers can run on several threads at once.
    record: AtomicU64,
}

#[derive(Clone, Copy)]
struct Record {
    /// A forked child inherits the record, and knows by this that it is not its own.
    pid: u32,
    source: Source,
    /// Since the epoch. It wraps.
    ms: u32,
}

impl Record {
    /// No pid needs more than 30 bits.
    fn pack(self) -> u64 {
        u64::from(self.pid) << 34 | (self.source as u64) << 32 | u64::from(self.ms)
    }

    fn unpack(bits: u64) -> Self {
        Self {
            pid: (bits >> 34) as u32,
            source: match bits >> 32 & 3 {
                0 => Source::Terminal,
                1 => Source::Wrapper,
                _ => Source::Other,
            },
            ms: bits as u32,
        }
    }
}

impl FirstSignal {
    pub fn new() -> Self {
        Self {
            epoch: Instant::now(),
            record: AtomicU64::new(0),
        }
    }

    /// Counts a signal that this process has just had.
    pub fn count(&self, info: &libc::siginfo_t) -> Arrival {
        let new = Record {
            pid: std::process::id(),
            source: Source::of(info),
            ms: self.epoch.elapsed().as_millis() as u32,
        };
        let mut arrival = Arrival::First;
        let _ = self.record.fetch_update(SeqCst, SeqCst, |bits| {
            let first = Record::unpack(bits);
            // Another thread may have read the clock later, and stored its record sooner.
            let apart = new.ms.wrapping_sub(first.ms).cast_signed().unsigned_abs();
            let replacement;
            (arrival, replacement) = match (first.source, new.source) {
                _ if first.pid != new.pid => (Arrival::First, Some(new)),
                _ if apart > COPY_WINDOW_MS => (Arrival::Second, None),
                (Source::Terminal, Source::Wrapper) => (Arrival::Copy, None),
                (Source::Wrapper, Source::Terminal) => (Arrival::Copy, Some(new)),
                _ => (Arrival::Second, None),
            };
            replacement.map(Record::pack)
        });
        arrival
    }
}
