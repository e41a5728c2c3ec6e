//! Dropping a shared value on a chosen thread, where others hold it only for a moment.

use crate::event::LocalEvent;
use crate::per_process::PerProcess;
use std::sync::{Arc, Weak};

/// Notified whenever [`with_upgraded`] has let go of a value.
static RELEASED: PerProcess<LocalEvent> = PerProcess::new();

/// Calls `work` with the value, unless that is gone. `work` must not keep it.
pub fn with_upgraded<T: ?Sized, R>(weak: &Weak<T>, work: impl FnOnce(Arc<T>) -> R) -> Option<R> {
    struct Notify;
    impl Drop for Notify {
        fn drop(&mut self) {
            RELEASED.get().notify();
        }
    }
    let _afterwards = Notify;
    weak.upgrade().map(work)
}

/// Drops the value on this thread, once every other has let go of it. They may hold it only through
/// [`with_upgraded`].
pub fn drop_last<T>(mut shared: Arc<T>) {
    while let Err(again) = Arc::try_unwrap(shared) {
        shared = again;
        RELEASED
            .get()
            .sleep_until(None, || Arc::strong_count(&shared) == 1);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use std::sync::Barrier;
    use std::thread::{self, ThreadId};

    struct NoteThread<'a>(&'a std::sync::OnceLock<ThreadId>);

    impl Drop for NoteThread<'_> {
        fn drop(&mut self) {
            self.0.set(thread::current().id()).unwrap();
        }
    }

    #[test]
    fn the_last_owner_sleeps_until_the_others_let_go() {
        let (dropped_on, is_held) = (Default::default(), Barrier::new(2));
        let shared = Arc::new(NoteThread(&dropped_on));
        let weak = Arc::downgrade(&shared);
        thread::scope(|scope| {
            scope.spawn(|| {
                with_upgraded(&weak, |_held| {
                    is_held.wait();
                    while !RELEASED.get().is_slept_on() {
                        thread::yield_now();
                    }
                })
            });
            is_held.wait();
            drop_last(shared);
        });
        assert_eq!(dropped_on.get(), Some(&thread::current().id()));
    }
}
