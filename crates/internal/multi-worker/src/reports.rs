//! Making a worker ready to say where it failed.

use crate::memory;
use multi_crash::Record;
use multi_link::Options;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{panic, thread};

/// Call it before any code of the user's, on the thread that runs tasks.
pub(crate) fn prepare(record: &'static Record, options: &Options) {
    if multi_crash::IS_ON || options.memory_limit.is_some() {
        multi_crash::install(record);
    }
    wrap_panic_hook();
}

fn wrap_panic_hook() {
    /// A fork inherits both this and the hook.
    static IS_WRAPPED: AtomicBool = AtomicBool::new(false);
    // A destructor may have forked during a panic, when the hook cannot be changed.
    if !thread::panicking() && !IS_WRAPPED.swap(true, Relaxed) {
        let (hook, traces_panics) = (panic::take_hook(), multi_crash::traces_panics());
        panic::set_hook(Box::new(move |info| {
            multi_crash::note_location(info);
            if !traces_panics {
                return hook(info);
            }
            memory::exempt(|| {
                multi_crash::note_panic();
                hook(info);
            });
        }));
    }
}
