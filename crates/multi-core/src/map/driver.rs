//! `map` and `map_each`, which owe an outcome to every item.

use super::InOrder;
use super::window::{Bounds, Input, Window};
use super::workers::{Collect, Dispatch};
use crate::config::Config;
use crate::engine::Judge;
use crate::error::Label;
use crate::{Cause, Outcome, TaskError};
use std::mem::needs_drop;
use std::time::Instant;

/// The largest window of items or values that may each hold a file or a buffer.
const LARGEST: usize = 512;
/// An item and its value are plain if they have no destructor, and fit in this.
const PLAIN_BYTES: usize = 128;

/// One `map`, `map_each` or `stream`, for a backend that has its own workers.
///
/// If the input or the caller's code panics, it cancels the judge's context. The backend then has
/// to wait for its workers.
#[derive(Clone, Copy, Debug)]
pub struct Map<'a> {
    pub(super) judge: &'a Judge,
    pub(super) workers: usize,
    read_ahead: Option<usize>,
}

/// Cancels a map that is left before its end.
pub(super) struct Abandon<'a>(pub &'a Judge);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        let cause = Cause::note("the map was abandoned");
        self.0.context().cancel_for(&cause);
    }
}

impl<'a> Map<'a> {
    /// A map with the `limit` and the `read_ahead` of `config`, whose items report to `judge`.
    pub fn new(judge: &'a Judge, config: &Config) -> Self {
        Self {
            judge,
            workers: config.map_limit(),
            read_ahead: config.read_ahead,
        }
    }

    /// The largest window for `Held`, which is what stays in memory because it was read ahead.
    pub(super) fn largest<Held>(self, plain: usize) -> usize {
        match !needs_drop::<Held>() && size_of::<Held>() <= PLAIN_BYTES {
            true => plain.saturating_mul(self.workers),
            false => LARGEST,
        }
    }

    pub(super) fn window<R>(self, largest: usize) -> Window<R> {
        Window::new(Bounds {
            workers: self.workers,
            read_ahead: self.read_ahead,
            largest,
        })
    }

    pub(super) fn usual_window<Held, T, C: Collect<T>>(self) -> Window<Result<T, TaskError>> {
        self.window(C::LARGEST_WINDOW.unwrap_or(self.largest::<Held>(C::PLAIN_WINDOW)))
    }

    /// Does the work of [`Backend::map`](crate::Backend::map).
    pub fn collect<I, T, C: Collect<T>>(
        self,
        items: impl Iterator<Item = I>,
        workers: (impl Dispatch<I>, C),
    ) -> Vec<Result<T, TaskError>> {
        let (window, mut results) = (self.usual_window::<I, T, C>(), InOrder::new(&items));
        let mut each = |index, result| results.put(index, result);
        self.run(window, items, workers, &mut each, drain);
        results.finish()
    }

    /// Does the work of [`Backend::map_each`](crate::Backend::map_each).
    pub fn for_each<I, T, C: Collect<T>>(
        self,
        items: impl Iterator<Item = I>,
        workers: (impl Dispatch<I>, C),
        mut each: impl FnMut(Outcome<T>),
    ) {
        let mut each = |index, result| each(Label::unnamed(index).outcome(result));
        self.run(
            self.usual_window::<(I, T), T, C>(),
            items,
            workers,
            &mut each,
            drain,
        );
    }

    /// Returns the number of items. `take` sees to the results that have come, and counts them.
    /// The error of an item that is never sent goes straight to `each`.
    pub(super) fn run<I, T, C: Collect<T>, E: FnMut(usize, Result<T, TaskError>)>(
        self,
        mut window: Window<Result<T, TaskError>>,
        mut items: impl Iterator<Item = I>,
        (dispatch, mut collect): (impl Dispatch<I>, C),
        each: &mut E,
        take: impl Fn(&mut C, &mut E) -> usize,
    ) -> usize {
        let start = Instant::now();
        let mut dispatch = Some(dispatch);
        let abandon = Abandon(self.judge);
        while !window.is_done() {
            let (read, passed) = (window.read(), take(&mut collect, each));
            window.pass(passed);
            adapt(&mut window, start, &collect);
            if let Some(open) = &mut dispatch {
                if self.judge.context().is_cancelled() {
                    open.flush();
                    self.skip(&mut window, &mut items, &collect, &mut *each);
                } else {
                    // The next read may block, so what has finished is handed over first.
                    items = self.read(&mut window, items, open, || collect.has_results());
                }
            }
            if window.input() != Input::Open {
                dispatch = None;
            }
            if passed == 0 && window.read() == read && !window.is_done() {
                collect.wait(window.batch() > 1);
            }
        }
        std::mem::forget(abandon);
        window.read()
    }

    /// Reads and starts items until there is a reason to look at something else, such as `stop`.
    // By itself, and with `items` as its own, its loop keeps to registers.
    #[inline(never)]
    pub(super) fn read<I, T, Items: Iterator<Item = I>>(
        self,
        window: &mut Window<Result<T, TaskError>>,
        mut items: Items,
        dispatch: &mut impl Dispatch<I>,
        stop: impl Fn() -> bool,
    ) -> Items {
        // After a panic this comes before the drop of `items`, which may wait for their tasks.
        let abandon = Abandon(self.judge);
        let (end, batch) = (window.end(), window.batch());
        let (first, mut input) = (window.read(), Input::Open);
        let (mut index, mut end) = (first, if batch == 1 { end.min(first + 1) } else { end });
        let next = || {
            if stop() {
                end = end.min(index.max(first + 1));
            }
            if index >= end {
                return None;
            }
            let Some(item) = items.next() else {
                input = Input::Ended;
                return None;
            };
            index += 1;
            Some(item)
        };
        dispatch.send_some(first, std::iter::from_fn(next), batch);
        if index >= window.end() || input == Input::Ended || !dispatch.has_room() {
            dispatch.flush();
        }
        window.advance(index, input);
        std::mem::forget(abandon);
        items
    }

    /// Reports items as skipped, until a result comes or the input ends.
    fn skip<I, T>(
        self,
        window: &mut Window<Result<T, TaskError>>,
        items: &mut impl Iterator<Item = I>,
        collect: &impl Collect<T>,
        mut each: impl FnMut(usize, Result<T, TaskError>),
    ) {
        while window.read() < window.end() {
            let index = window.read();
            let Some(item) = (!is_endless(items)).then(|| items.next()).flatten() else {
                return window.advance(index, Input::Ended);
            };
            let label = Label::unnamed(index);
            window.advance(index + 1, Input::Open);
            window.pass(1);
            each(
                index,
                Err(self.judge.explain(&label, self.judge.skipped(&label, item))),
            );
            if collect.has_results() {
                return;
            }
        }
    }
}

/// Fits the size of `window` to the speed of its items since `start`.
pub(super) fn adapt<T, R>(window: &mut Window<R>, start: Instant, collect: &impl Collect<T>) {
    let now = start.elapsed().saturating_sub(collect.stalled());
    window.adapt(now, collect.cost());
}

/// Drains `collect`, and says how many results it had.
#[inline]
fn drain<T>(
    collect: &mut impl Collect<T>,
    each: &mut impl FnMut(usize, Result<T, TaskError>),
) -> usize {
    let mut count = 0;
    collect.drain(|index, result| {
        count += 1;
        each(index, result);
    });
    count
}

/// Whether `items` says that it never ends. A cancelled `map` stops reading such an input.
pub fn is_endless(items: &impl Iterator) -> bool {
    items.size_hint() == (usize::MAX, None)
}
