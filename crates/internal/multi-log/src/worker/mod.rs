//! The worker's side: a logger and a subscriber that forward to the parent.

mod channel;
#[cfg(feature = "log")]
mod logger;
#[cfg(feature = "tracing")]
mod subscriber;

pub use channel::connect;

use crate::Filter;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU16};

/// What the parent has last said. Like the forwarders, a fork inherits both.
static FILTER: AtomicU16 = AtomicU16::new(0);
static IS_FORWARDING: AtomicBool = AtomicBool::new(false);

/// Whether this process has a forwarder, which needs [`connect`].
pub fn is_forwarding() -> bool {
    IS_FORWARDING.load(Relaxed)
}

/// Has a pool's worker go by its program's `filter`. It gets a forwarder once the program has a
/// logger or a subscriber, unless it has its own by then.
#[inline]
pub fn follow(filter: Filter) {
    if FILTER.load(Relaxed) != filter.0 {
        change(filter);
    }
    #[cfg(feature = "log")]
    if filter.log_level() > 0 {
        logger::forget_old_answers();
    }
}

#[cold]
fn change(filter: Filter) {
    FILTER.store(filter.0, Relaxed);
    #[cfg(feature = "log")]
    IS_FORWARDING.fetch_or(logger::follow(filter.log_level()), Relaxed);
    #[cfg(feature = "tracing")]
    IS_FORWARDING.fetch_or(subscriber::follow(filter.tracing_level()), Relaxed);
}

/// Unlike `format!`, it does not panic at a `Display` that fails, since no logger does.
fn printed(arguments: std::fmt::Arguments<'_>) -> String {
    let mut text = String::new();
    let _ = std::fmt::write(&mut text, arguments);
    text
}
