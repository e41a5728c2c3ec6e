//! The thread that reads a stream's input, so that a read which blocks holds up no outcome.

use super::window::{Input, Window};
use super::workers::Dispatch;
use crate::Context;
use multi_runtime::{LocalEvent, Lock, Padded};
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// The low bits of [`Reader::progress`].
const ENDED: u64 = 1;
const STOPPED: u64 = 2;
const ONE_ITEM: u64 = 4;

pub(super) type Panic = Box<dyn Any + Send>;

/// What the reading thread and the stream share.
#[derive(Default)]
pub(super) struct Reader {
    /// How many items have been read, and whether that is final. It is one word, so that an item
    /// which is read as the stream stops is either counted and sent, or neither.
    progress: Padded<AtomicU64>,
    /// The window's, as last published.
    end: AtomicUsize,
    batch: AtomicUsize,
    changed: LocalEvent,
    panic: Lock<Option<Panic>>,
}

impl Reader {
    /// The thread's whole life. It does not unwind.
    pub fn run<I>(
        &self,
        context: &Context,
        items: impl Iterator<Item = I>,
        mut dispatch: impl Dispatch<I>,
    ) {
        let read = AssertUnwindSafe(|| self.read(context, items, &mut dispatch));
        if let Err(panic) = catch_unwind(read) {
            *self.panic.lock() = Some(panic);
            context.cancel_for(&crate::Cause::note("the stream's input panicked"));
        }
        dispatch.flush();
    }

    fn read<I>(
        &self,
        context: &Context,
        mut items: impl Iterator<Item = I>,
        dispatch: &mut impl Dispatch<I>,
    ) {
        for index in 0.. {
            let has_room = || index < self.end.load(Relaxed);
            let stopped = || self.progress.0.load(Relaxed) & STOPPED != 0;
            if !has_room() {
                dispatch.flush();
                self.changed.sleep_until(None, || has_room() || stopped());
            }
            if context.is_cancelled() || stopped() {
                return;
            }
            let Some(item) = items.next() else {
                self.progress.0.fetch_or(ENDED, AcqRel);
                return;
            };
            if self.progress.0.fetch_add(ONE_ITEM, AcqRel) & STOPPED != 0 {
                return;
            }
            dispatch.send(index, item, self.batch.load(Relaxed));
        }
    }

    /// Lets the thread read up to the window's end, if that has moved by `step` items.
    #[inline]
    pub fn allow<R>(&self, window: &Window<R>, step: usize) {
        if window.end().abs_diff(self.end.load(Relaxed)) >= step {
            self.batch.store(window.batch(), Relaxed);
            self.end.store(window.end(), Relaxed);
            self.changed.notify();
        }
    }

    /// Tells the window how far the thread has come. With `stop` it reads no further.
    pub fn report<R>(&self, window: &mut Window<R>, stop: bool) {
        let progress = match stop {
            true => self.stop(),
            false => self.progress.0.load(Acquire),
        };
        let input = match progress & ENDED {
            0 if stop => Input::CutShort,
            0 => Input::Open,
            _ => Input::Ended,
        };
        window.advance((progress / ONE_ITEM) as usize, input);
    }

    fn stop(&self) -> u64 {
        let progress = self.progress.0.fetch_or(STOPPED, AcqRel);
        self.changed.notify();
        progress
    }

    pub fn take_panic(&self) -> Option<Panic> {
        self.panic.lock().take()
    }
}
