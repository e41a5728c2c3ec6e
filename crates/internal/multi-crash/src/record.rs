//! What a dying worker leaves in shared memory, and what its parent makes of that.

use super::handler::SIGNALS;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

const TRACE_BYTES: usize = 8000;

/// The upper bytes of the state, which a scribble is unlikely to hit.
const MARK: u64 = u64::from_be_bytes(*b"crash!\0\0");
/// In the lowest byte is the signal, and above it are these.
const FINISHED: u64 = 1 << 8;
const OUT_OF_MEMORY: u64 = 1 << 9;
const OVERFLOW: u64 = 1 << 10;
/// The signal is sure to end the process. Without this, a handler may have recovered.
const FATAL: u64 = 1 << 11;

/// Zeroed memory is an empty record. Nobody touches it until something goes wrong.
#[repr(C)]
pub struct Record {
    state: AtomicU64,
    len: AtomicU32,
    trace: [AtomicU8; TRACE_BYTES],
}

/// A checked copy of a record.
#[derive(Debug, PartialEq)]
pub struct Crash {
    /// The signal that the worker is taken to have died of.
    pub signal: i32,
    /// Whether an allocation had failed.
    pub is_out_of_memory: bool,
    /// For [`print_backtrace`](crate::print_backtrace). It has not been checked.
    pub trace: Vec<u8>,
}

impl Record {
    /// Starts afresh. The handler of a stack `overflow` may go on to abort.
    pub(crate) fn begin(&self, signal: i32, overflow: bool) {
        self.len.store(0, Relaxed);
        let flags = if overflow { OVERFLOW } else { 0 };
        self.state.store(MARK | flags | signal as u64, Release);
    }

    /// Adds all of `parts` to the trace, or nothing if they do not fit.
    pub(crate) fn append(&self, parts: &[&[u8]]) -> bool {
        let mut len = self.len.load(Relaxed) as usize;
        for part in parts {
            for &byte in *part {
                let Some(slot) = self.trace.get(len) else {
                    return false;
                };
                slot.store(byte, Relaxed);
                len += 1;
            }
        }
        self.len.store(len as u32, Release);
        true
    }

    pub(crate) fn blame_memory(&self) {
        self.state.fetch_or(OUT_OF_MEMORY, Relaxed);
    }

    pub(crate) fn finish(&self) {
        self.state.fetch_or(FINISHED, Release);
    }

    pub(crate) fn is_of(&self, signal: i32) -> bool {
        i32::from(self.state.load(Relaxed) as u8) == signal
    }

    pub(crate) fn mark_fatal(&self) {
        self.state.fetch_or(FATAL, Release);
    }

    /// Whether the worker is dying already.
    pub fn is_dying(&self) -> bool {
        let state = self.state.load(Relaxed);
        state != 0 && state & (FINISHED | FATAL) != FINISHED
    }

    pub(crate) fn clear(&self) {
        self.state.store(0, Relaxed);
    }

    /// Empties the record of a worker that has died, of `signal` if of any, and gives what it says
    /// about that death.
    ///
    /// A worker that dies while it writes, of the timer or of a fault in the unwinder, counts as
    /// having died of the signal that made it write. So does one that the parent `has_killed`
    /// afterwards: a SIGKILL during a core dump takes the first signal's place.
    pub fn take(&self, signal: Option<i32>, has_killed: bool) -> Option<Crash> {
        let state = self.state.swap(0, Acquire);
        let first = i32::from(state as u8);
        (state & !0xffff == MARK && SIGNALS.contains(&first)).then_some(())?;
        let signal = match signal {
            _ if state & FINISHED == 0 => first,
            Some(libc::SIGKILL) if has_killed && state & FATAL != 0 => first,
            Some(libc::SIGABRT) if state & OVERFLOW != 0 => libc::SIGABRT,
            _ => signal.filter(|&signal| signal == first)?,
        };
        let trace = self.trace.iter().take(self.len.load(Acquire) as usize);
        Some(Crash {
            signal,
            is_out_of_memory: state & OUT_OF_MEMORY != 0,
            trace: trace.map(|byte| byte.load(Relaxed)).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use libc::{SIGABRT, SIGALRM, SIGKILL, SIGSEGV};

    fn begun(signal: i32, overflow: bool) -> Record {
        let record = Record {
            state: 0.into(),
            len: 0.into(),
            trace: [const { AtomicU8::new(0) }; TRACE_BYTES],
        };
        record.begin(signal, overflow);
        record
    }

    #[test]
    fn a_death_while_writing_counts_as_the_first_signal() {
        for death in [Some(SIGALRM), Some(SIGSEGV), None] {
            assert_eq!(
                begun(SIGABRT, false).take(death, false).unwrap().signal,
                SIGABRT
            );
        }
    }

    #[test]
    fn a_finished_record_explains_only_its_own_death() {
        let explains = |overflow, death| {
            let record = begun(SIGSEGV, overflow);
            record.finish();
            record.take(death, false).map(|crash| crash.signal)
        };
        assert_eq!(explains(false, Some(SIGSEGV)), Some(SIGSEGV));
        assert_eq!(explains(true, Some(SIGABRT)), Some(SIGABRT));
        assert_eq!(explains(false, Some(SIGABRT)), None);
        assert_eq!(explains(true, Some(SIGKILL)), None);
        assert_eq!(explains(true, None), None);
    }

    #[test]
    fn the_parents_kill_hides_no_fatal_signal_and_revives_no_survived_one() {
        for (is_fatal, has_killed) in [(true, true), (true, false), (false, true)] {
            let record = begun(SIGSEGV, false);
            record.finish();
            is_fatal.then(|| record.mark_fatal());
            assert_eq!(record.is_dying(), is_fatal);
            let crash = record.take(Some(SIGKILL), has_killed);
            assert_eq!(crash.is_some(), is_fatal && has_killed);
        }
    }

    #[test]
    fn scribbles_are_ignored_or_bounded() {
        let record = begun(SIGSEGV, false);
        record.len.store(u32::MAX, Relaxed);
        assert!(!record.append(&[b"more"]));
        assert_eq!(record.take(None, false).unwrap().trace.len(), TRACE_BYTES);
        for state in [u64::MAX, SIGSEGV as u64, MARK | SIGKILL as u64] {
            record.state.store(state, Relaxed);
            assert_eq!(record.take(Some(SIGSEGV), false), None);
        }
    }
}
