//! What a thread inherits from the one that starts it: its CPU set, priority and signal mask.
//!
//! Reading them takes four system calls, as long as a small scope takes in all. So each thread
//! remembers its own, and reads them again before it starts a thread. One that has other settings
//! than the program's also reads them again whenever its [`ReadBudget`] allows.

use crate::lock::Lock;
use crate::per_process::PerProcess;
use crate::sys::{self, Cpus, Priority};
use std::cell::Cell;
use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The CPU set, priority and signal mask of a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreadSettings {
    cpus: Cpus,
    pub(crate) priority: Priority,
    blocked_signals: u64,
}

/// Notes the program's settings before `main` can change them.
#[used]
#[cfg_attr(
    target_os = "macos",
    unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs")
)]
#[cfg_attr(not(target_os = "macos"), unsafe(link_section = ".init_array"))]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn note() {
        ThreadSettings::program();
    }
    note
};

thread_local! {
    /// Whether this thread had the program's settings when it last read its own.
    static IS_USUAL: Cell<bool> = const { Cell::new(false) };
    static LAST_READ: Cell<Option<ThreadSettings>> = const { Cell::new(None) };
    static BUDGET: Cell<ReadBudget> = const { Cell::new(ReadBudget::FULL) };
}

impl ThreadSettings {
    fn from_os() -> Self {
        Self {
            cpus: sys::cpus(),
            priority: sys::priority(),
            blocked_signals: sys::blocked_signals(),
        }
    }

    /// Those with which the program was loaded.
    pub(crate) fn program() -> &'static Self {
        // It is filled before there are other threads, so no fork can catch it locked.
        static PROGRAM: OnceLock<ThreadSettings> = OnceLock::new();
        PROGRAM.get_or_init(Self::from_os)
    }

    /// The calling thread's, from the OS.
    pub fn read() -> Self {
        let settings = Self::from_os();
        IS_USUAL.set(settings == *Self::program());
        LAST_READ.set(Some(settings));
        settings
    }

    /// The calling thread's, which it may have changed since they were last read.
    pub fn remembered() -> Self {
        let last = LAST_READ.get();
        last.filter(|_| IS_USUAL.get() || !ReadBudget::spend())
            .unwrap_or_else(Self::read)
    }

    /// Whether the [remembered](Self::remembered) ones are sure to be the program's.
    #[inline]
    pub(crate) fn are_usual() -> bool {
        cfg!(loom) || IS_USUAL.get()
    }
}

/// Gives the calling thread the program's CPU set, and its priority if the OS allows that.
pub(crate) fn reset_scheduling() {
    let (ours, program) = (ThreadSettings::from_os(), ThreadSettings::program());
    if ours.cpus != program.cpus {
        sys::set_cpus(&program.cpus);
    }
    if ours.priority != program.priority {
        sys::set_priority(program.priority);
    }
}

/// How many cores the threads that the caller starts can use, by its CPU set and the program's
/// cgroup quota. Asking reads several files, so it is done once for each CPU set.
pub fn cores() -> usize {
    static USUAL: PerProcess<AtomicUsize> = PerProcess::new();
    static BY_CPUS: PerProcess<Lock<Vec<(Cpus, usize)>>> = PerProcess::new();
    let known = USUAL.get().load(Relaxed);
    if known != 0 && ThreadSettings::are_usual() {
        return known;
    }
    let mut counts = BY_CPUS.get().lock();
    let count = |cpus| counts.iter().find(|it| it.0 == cpus).map(|it| it.1);
    let mut cpus = ThreadSettings::remembered().cpus;
    let cores = count(cpus).or_else(|| {
        cpus = ThreadSettings::read().cpus;
        count(cpus)
    });
    let cores = cores.unwrap_or_else(|| {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        counts.push((cpus, cores));
        cores
    });
    if cpus == ThreadSettings::program().cpus {
        USUAL.get().store(cores, Relaxed);
    }
    cores
}

/// Lets a thread read its settings as often as it likes, unless it would do so all the time.
#[derive(Clone, Copy)]
pub(crate) struct ReadBudget {
    /// When the reads so far are paid for.
    paid_at: Option<Instant>,
}

impl ReadBudget {
    const FULL: Self = Self { paid_at: None };
    const PRICE: Duration = Duration::from_micros(200);
    const BURST: u32 = 32;

    /// Says whether the calling thread may read now, and counts that read.
    pub fn spend() -> bool {
        let after = BUDGET.get().after_read(Instant::now());
        after.map(|budget| BUDGET.set(budget)).is_some()
    }

    fn after_read(self, now: Instant) -> Option<Self> {
        let paid_at = self.paid_at.map_or(now, |at| at.max(now)) + Self::PRICE;
        (paid_at <= now + Self::PRICE * Self::BURST).then_some(Self {
            paid_at: Some(paid_at),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 reads are allowed, with `gap` microseconds between them.
    fn allowed(gap: u64) -> usize {
        let (start, mut budget) = (Instant::now(), ReadBudget::FULL);
        let mut read = |at: &u64| {
            let after = budget.after_read(start + Duration::from_micros(at * gap));
            after.map(|after| budget = after).is_some()
        };
        (0..10_000).filter(&mut read).count()
    }

    #[test]
    fn only_a_tight_loop_skips_reads() {
        assert_eq!([0, 5, 200].map(allowed), [32, 32 + 249, 10_000]);
    }
}
