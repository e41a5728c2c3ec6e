//! Where a task crashed, hung or panicked.
//!
//! **Internal to multi, with no stable API.**
//!
//! The worker stores only addresses, which is quick and needs no heap. Names are found by the
//! process that asks for them, from the files on disk, so they cover what only the worker had loaded.

#![allow(missing_debug_implementations)]

mod entry;
mod files;
mod frames;
mod handler;
mod location;
#[cfg(feature = "backtrace")]
mod print;
mod record;
mod rust;
#[cfg(feature = "backtrace")]
mod site;
mod stack;
#[cfg(feature = "backtrace")]
mod symbols;
mod trace;
mod unwind;

pub use files::{keep_files, loaded_files};
pub use handler::{ASK, FAULTS, PATIENCE, forget_survived, install, name_overflows};
pub use location::{note_location, take_location};
pub use record::{Crash, Record};
pub use rust::{
    error_trace, forget_panic, load_names_for_std, note_panic, take_panic_trace, traces_errors,
    traces_panics,
};

/// Whether this thread is inside the function that Rust calls when an allocation has failed.
pub fn is_in_allocation_error() -> bool {
    let mut is_inside = false;
    unwind::walk(&mut |address| {
        is_inside = unwind::is_in_allocation_error(address);
        !is_inside
    });
    is_inside
}

/// Without the feature, the handlers only tell of a stack overflow, and of `memory_limit`.
pub const IS_ON: bool = cfg!(feature = "backtrace");

#[cfg(feature = "backtrace")]
pub use {print::print_backtrace, site::print_crash_site};

/// Without the feature `backtrace`, a trace has no text.
#[cfg(not(feature = "backtrace"))]
pub fn print_backtrace(_trace: &[u8]) -> Option<String> {
    None
}

#[cfg(not(feature = "backtrace"))]
pub use print_backtrace as print_crash_site;
