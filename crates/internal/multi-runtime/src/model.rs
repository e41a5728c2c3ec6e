//! What stands in for the OS under loom: threads, and sleeping on a word.

use super::atomic::{AtomicU32, Ordering::Relaxed};
use loom::sync::{Condvar, Mutex};
use loom::thread::{JoinHandle, ThreadId};
use std::cell::RefCell;
use std::ptr;
use std::time::Duration;

loom::lazy_static! {
    /// The sleepers, each with the address of its word.
    static ref KERNEL: (Mutex<Vec<(usize, ThreadId)>>, Condvar) = Default::default();
}

std::thread_local! {
    // A whole model runs on one real thread.
    static THREADS: RefCell<Vec<JoinHandle<()>>> = RefCell::default();
}

/// Runs `body` in every interleaving that has at most so many `preemptions`.
pub fn explore(preemptions: usize, body: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(move || {
        // Its first use would otherwise order two threads, and could hide a race.
        let _ = &*KERNEL;
        body();
        // Loom drops its statics when a model's first thread ends.
        while let Some(thread) = THREADS.with_borrow_mut(Vec::pop) {
            thread.join().unwrap();
        }
    });
}

/// Starts a thread of the model, which [`explore`] joins.
pub fn spawn(body: impl FnOnce() + 'static) {
    let thread = loom::thread::spawn(body);
    THREADS.with_borrow_mut(|threads| threads.push(thread));
}

/// Never times out or wakes by itself, so that a lost wake-up shows as a deadlock.
pub(crate) fn sleep_on(word: &AtomicU32, _: bool, expected: u32, _: Option<Duration>) {
    let mut sleepers = KERNEL.0.lock().unwrap();
    // The lock orders this after the write of anyone who has already called `wake_from`.
    if word.load(Relaxed) == expected {
        let sleeper = (ptr::from_ref(word).addr(), loom::thread::current().id());
        sleepers.push(sleeper);
        while sleepers.contains(&sleeper) {
            sleepers = KERNEL.1.wait(sleepers).unwrap();
        }
    }
}

pub(crate) fn wake_from(word: &AtomicU32, _: bool, all: bool) {
    let mut sleepers = KERNEL.0.lock().unwrap();
    let woken = sleepers
        .extract_if(.., |sleeper| sleeper.0 == ptr::from_ref(word).addr())
        .take(if all { usize::MAX } else { 1 });
    if woken.count() > 0 {
        KERNEL.1.notify_all();
    }
}
