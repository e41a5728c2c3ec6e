//! The table of the message that this thread is encoding or decoding.

use std::cell::{Cell, RefCell};
use std::mem::{self, ManuallyDrop};

use super::attachment::Attachment;

/// How many descriptors one message may carry. Linux allows 253.
pub const MOST: usize = 250;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Off,
    Collect,
    Provide,
}

struct Table {
    mode: Cell<Mode>,
    /// Outside [`with_table`] it is empty, so the thread needs no destructor for it.
    entries: RefCell<ManuallyDrop<Vec<Attachment>>>,
}

thread_local! {
    static TABLE: Table = const {
        Table {
            mode: Cell::new(Mode::Off),
            entries: RefCell::new(ManuallyDrop::new(Vec::new())),
        }
    };
}

/// Runs `encode`, and gives the descriptors that its value holds, in the order of their indexes.
#[inline]
pub fn collect<R>(encode: impl FnOnce() -> R) -> (R, Vec<Attachment>) {
    with_table(Mode::Collect, Vec::new(), encode)
}

/// Runs `decode` with the descriptors that came with its message.
///
/// What was encoded under [`collect`] must be decoded under this, even if it has no descriptors.
#[inline]
pub fn provide<R>(attachments: &[Attachment], decode: impl FnOnce() -> R) -> R {
    with_table(Mode::Provide, attachments.to_vec(), decode).0
}

#[inline]
fn with_table<R>(
    mode: Mode,
    entries: Vec<Attachment>,
    work: impl FnOnce() -> R,
) -> (R, Vec<Attachment>) {
    struct Restore(Mode, Vec<Attachment>);
    impl Restore {
        #[inline]
        fn swap(&mut self) {
            TABLE.with(|table| {
                self.0 = table.mode.replace(self.0);
                mem::swap(&mut self.1, &mut table.entries.borrow_mut());
            });
        }
    }
    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            self.swap();
        }
    }
    let mut outer = Restore(mode, entries);
    outer.swap();
    let result = work();
    let entries = TABLE.with(|table| mem::take(&mut **table.entries.borrow_mut()));
    (result, entries)
}
