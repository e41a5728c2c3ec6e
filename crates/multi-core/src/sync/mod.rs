//! Locks and waits that are plain words in memory.
//!
//! Those of `std` wrap OS objects on macOS, which a forked child may not use.

mod event;
pub mod futex;
mod lock;

pub use event::{Event, LocalEvent, spin_until};
pub use lock::{Lock, LockGuard};

#[cfg(loom)]
pub(crate) use loom::sync::atomic;
#[cfg(not(loom))]
pub(crate) use std::sync::atomic;

/// Keeps a value off the cache lines of what follows it.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Padded<T>(pub T, Gap);

// A gap, not an alignment: over-aligned allocations take the allocator's slow path.
type Gap = [u64; 8];

impl<T> Padded<T> {
    /// Wraps `value`.
    pub fn new(value: T) -> Self {
        Self(value, [0; 8])
    }
}

/// The sleep and wake calls for a word of [`atomic`], which loom replaces with a model.
#[cfg(not(loom))]
pub(crate) use crate::sys::{wait as sleep_on, wake as wake_from};
#[cfg(loom)]
pub(crate) use model::{sleep_on, wake_from};

#[cfg(loom)]
pub(crate) mod model {
    use super::atomic::{AtomicU32, Ordering::Relaxed};
    use loom::sync::{Condvar, Mutex};
    use loom::thread::JoinHandle;
    use std::cell::RefCell;
    use std::time::Duration;

    loom::lazy_static! {
        static ref KERNEL: (Mutex<()>, Condvar) = Default::default();
    }

    std::thread_local! {
        // A whole model runs on one real thread.
        static THREADS: RefCell<Vec<JoinHandle<()>>> = RefCell::default();
    }

    pub fn spawn(body: impl FnOnce() + 'static) {
        let thread = loom::thread::spawn(body);
        THREADS.with_borrow_mut(|threads| threads.push(thread));
    }

    /// Joins every thread of `spawn`: loom drops `KERNEL` when a model's first thread ends.
    #[cfg(test)]
    pub fn outlive_threads() {
        while let Some(thread) = THREADS.with_borrow_mut(Vec::pop) {
            thread.join().unwrap();
        }
    }

    /// Never times out, so that a lost wake-up shows as a deadlock.
    pub fn sleep_on(word: &AtomicU32, _: bool, expected: u32, _: Option<Duration>) {
        let guard = KERNEL.0.lock().unwrap();
        // A read-modify-write sees the latest value, as the kernel does.
        if word.fetch_add(0, Relaxed) == expected {
            drop(KERNEL.1.wait(guard));
        }
    }

    pub fn wake_from(_: &AtomicU32, _: bool, _: bool) {
        let _guard = KERNEL.0.lock().unwrap();
        KERNEL.1.notify_all();
    }
}
