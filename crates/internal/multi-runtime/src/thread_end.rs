//! Acting once a thread's thread-locals have been dropped.

use std::ffi::c_void;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// The C library calls the destructors of its keys in four rounds. std needs two for its own, and
/// sanitizers take the last.
const ROUND: u8 = 3;

/// The key, plus one. It is no `OnceLock`, which a fork could leave half set.
static KEY: AtomicU64 = AtomicU64::new(0);

struct Hook {
    rounds: u8,
    call: Box<dyn FnOnce()>,
}

/// Has `call` run as the calling thread ends, after the destructors of its thread-locals. A thread
/// has one such call. False if the C library has no room for it.
pub fn at_thread_end(call: impl FnOnce() + 'static) -> bool {
    set(Box::new(Hook {
        rounds: 0,
        call: Box::new(call),
    }))
}

fn set(hook: Box<Hook>) -> bool {
    // SAFETY: the key exists, and its destructor takes this type.
    key().is_some_and(|key| unsafe {
        libc::pthread_setspecific(key, Box::into_raw(hook).cast()) == 0
    })
}

fn key() -> Option<libc::pthread_key_t> {
    extern "C" fn next_round(hook: *mut c_void) {
        // SAFETY: this is the box that `set` has left, and the C library has forgotten it.
        let mut hook = unsafe { Box::from_raw(hook.cast::<Hook>()) };
        hook.rounds += 1;
        match hook.rounds {
            ROUND => (hook.call)(),
            _ => _ = set(hook),
        }
    }
    if KEY.load(Acquire) == 0 {
        let mut key = 0;
        // SAFETY: the call writes one key.
        (unsafe { libc::pthread_key_create(&mut key, Some(next_round)) } == 0).then_some(())?;
        #[allow(clippy::useless_conversion, reason = "the type differs on macOS")]
        if (KEY.compare_exchange(0, u64::from(key) + 1, AcqRel, Acquire)).is_err() {
            // SAFETY: nobody else has seen the key.
            unsafe { libc::pthread_key_delete(key) };
        }
    }
    Some((KEY.load(Acquire) - 1) as _)
}
