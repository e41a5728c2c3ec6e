//! Bare prototypes that pay only for what multi promises, to show how fast it could be.
//!
//! None has options or handles an error.

pub mod call;
pub mod chan;
pub mod fork;
pub mod threads;

use std::sync::atomic::AtomicUsize;
use std::time::Duration;
use std::{hint, thread};

/// A number with a cache line to itself.
#[derive(Default)]
#[repr(align(128))]
struct Word(AtomicUsize);

/// Waits for `ready`, and calls `sleep` only once that has taken a while.
fn wait(ready: impl Fn() -> bool, sleep: impl Fn()) {
    for round in 0_u64.. {
        match round {
            _ if ready() => return,
            ..30 => hint::spin_loop(),
            30..80 => thread::yield_now(),
            _ => sleep(),
        }
    }
}

fn nap() {
    thread::sleep(Duration::from_micros(100));
}
