//! The table of the message that this thread is encoding or decoding.

use std::cell::{Cell, RefCell};
use std::mem::{self, ManuallyDrop};

use multi_os::{Attachment, FileId};
use serde::{de, ser};

/// How many descriptors one message may carry.
pub const MOST: usize = multi_os::MOST_DESCRIPTORS;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Off,
    Collect,
    Provide,
}

struct Table {
    mode: Cell<Mode>,
    /// How many calls of the codec are running under it. It belongs to the outermost: any other is
    /// for some other message, which a `Serialize` or `Deserialize` is sending or receiving.
    calls: Cell<u32>,
    /// Outside [`with_table`] it is empty, so the thread needs no destructor for it.
    entries: RefCell<ManuallyDrop<Vec<Attachment>>>,
}

thread_local! {
    static TABLE: Table = const {
        Table {
            mode: Cell::new(Mode::Off),
            calls: Cell::new(0),
            entries: RefCell::new(ManuallyDrop::new(Vec::new())),
        }
    };
}

/// Runs `encode`, and gives the descriptors that its value holds, in the order of their indexes.
#[inline]
pub fn collect<R>(encode: impl FnOnce() -> R) -> (R, Vec<Attachment>) {
    with_table(Mode::Collect, &[], encode)
}

/// Runs `decode` with the descriptors that came with its message.
///
/// What was encoded under [`collect`] must be decoded under this, even if it has no descriptors.
#[inline]
pub fn provide<R>(attachments: &[Attachment], decode: impl FnOnce() -> R) -> R {
    with_table(Mode::Provide, attachments, decode).0
}

#[inline]
fn with_table<R>(
    mode: Mode,
    entries: &[Attachment],
    work: impl FnOnce() -> R,
) -> (R, Vec<Attachment>) {
    /// The table of the call further out. Most have no entries.
    struct Outer(Mode, u32, Option<Box<[Attachment]>>);
    impl Drop for Outer {
        #[inline(always)]
        fn drop(&mut self) {
            TABLE.with(|table| {
                table.mode.set(self.0);
                table.calls.set(self.1);
            });
            if self.2.is_some() || has_entries() {
                swap(self.2.take().unwrap_or_default().into());
            }
        }
    }
    let (mode, calls) = TABLE.with(|table| (table.mode.replace(mode), table.calls.replace(0)));
    let swaps = !entries.is_empty() || has_entries();
    let _outer = Outer(mode, calls, swaps.then(|| swap(entries.to_vec()).into()));
    let result = work();
    match has_entries() {
        true => (result, swap(Vec::new())),
        false => (result, Vec::new()),
    }
}

#[inline(always)]
fn has_entries() -> bool {
    TABLE.with(|table| !table.entries.borrow().is_empty())
}

#[cold]
fn swap(entries: Vec<Attachment>) -> Vec<Attachment> {
    TABLE.with(|table| mem::replace(&mut **table.entries.borrow_mut(), entries))
}

/// Marks one running call of the codec.
pub(crate) struct CodecCall(());

impl CodecCall {
    #[inline]
    pub(crate) fn enter() -> Self {
        TABLE.with(|table| table.calls.set(table.calls.get() + 1));
        Self(())
    }
}

impl Drop for CodecCall {
    #[inline]
    fn drop(&mut self) {
        TABLE.with(|table| table.calls.set(table.calls.get() - 1));
    }
}

/// Whether the innermost running call of the codec has a table.
pub(crate) fn is_open() -> bool {
    TABLE.with(|table| table.mode.get() != Mode::Off && table.calls.get() == 1)
}

/// What stands for a descriptor on the wire: its index.
pub type Reference = u8;

/// Enters `attachment` in the table, once however often it is serialized.
pub fn add<E: ser::Error>(attachment: &Attachment) -> Result<Reference, E> {
    if FileId::of(attachment).ok() != attachment.id() {
        return Err(E::custom(
            "a descriptor in it has been closed behind its back; leave it open while the value lives",
        ));
    }
    TABLE.with(|table| {
        let mut entries = table.entries.borrow_mut();
        let mut index = entries.iter().position(|it| it.is(attachment));
        if table.mode.get() == Mode::Provide {
            // A decoded value is being checked. It holds the entry or a duplicate.
            let duplicated = || entries.iter().position(|it| it.id() == attachment.id());
            index = index.or_else(duplicated).or(Some(MOST));
        }
        let index = match index {
            Some(index) => index,
            None if entries.len() < MOST => {
                entries.push(attachment.clone());
                entries.len() - 1
            }
            None => {
                return Err(E::custom(format_args!(
                    "it holds more than {MOST} descriptors, counting each `SharedBytes`, \
                     `Descriptor` and `Chan`; spread them over several calls"
                )));
            }
        };
        Ok(index as u8)
    })
}

/// The descriptor that `reference` stands for.
pub fn get<E: de::Error>(reference: Reference) -> Result<Attachment, E> {
    let found = TABLE.with(|table| table.entries.borrow().get(usize::from(reference)).cloned());
    if found.as_ref().is_some_and(|it| !it.take_use()) {
        return Err(E::custom(
            "it comes from a sandbox, and holds one descriptor too many times; return each once",
        ));
    }
    found.ok_or_else(|| {
        E::custom(
            "a descriptor in it did not arrive, probably because this process has none left; close \
             some, or raise `ulimit -n`",
        )
    })
}

/// Puts `copy` in the place of what [`get`] gave, so that a file is copied at most once.
pub(crate) fn replace(reference: Reference, copy: Attachment) {
    let index = usize::from(reference);
    TABLE.with(|table| table.entries.borrow_mut()[index] = copy);
}
