//! Sleeping on a word that may lie in memory shared between processes.

use crate::sys;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

/// Blocks while `word` holds `expected`, for at most `timeout`. It may return early for no reason.
pub fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    sys::wait(word, true, expected, timeout);
}

/// Wakes everyone who sleeps in [`wait`] on `word`.
pub fn wake_all(word: &AtomicU32) {
    sys::wake(word, true, true);
}
