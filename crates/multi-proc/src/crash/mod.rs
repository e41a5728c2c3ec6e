//! Where a task crashed, hung or panicked.
//!
//! The worker stores only addresses, which is quick and needs no heap. Names are found by the
//! process that asks for them, from the files on disk, so they cover what only the worker had loaded.

mod handler;
mod location;
mod module;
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

use multi_wire::relay::Printers;

pub(crate) use handler::{ASK, FAULTS, PATIENCE, forget_survived, install, name_overflows};
pub(crate) use location::{append_location, note_location};
pub(crate) use record::{Crash, Record};
pub(crate) use rust::{
    append_panic, append_returned, forget_panic, load_names_for_std, note_panic, traces_errors,
    traces_panics,
};

/// Whether this thread is inside the function that Rust calls when an allocation has failed.
pub(crate) fn is_in_allocation_error() -> bool {
    let mut is_inside = false;
    unwind::walk(&mut |address| {
        is_inside = unwind::is_in_allocation_error(address);
        !is_inside
    });
    is_inside
}

/// Without the feature, the handlers only tell of a stack overflow, and of `memory_limit`.
pub(crate) const IS_ON: bool = cfg!(feature = "backtrace");

#[cfg(feature = "backtrace")]
pub(crate) const PRINTERS: Printers = Printers {
    backtrace: print::print,
    crash_site: site::print,
};

#[cfg(not(feature = "backtrace"))]
pub(crate) const PRINTERS: Printers = Printers {
    backtrace: |_| None,
    crash_site: |_| None,
};
