//! `map` and `map_each`, which owe an outcome to every item.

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
/// The largest window of plain ones, for each worker.
const LARGEST_PLAIN: usize = 8192;
const PLAIN_BYTES: usize = 64;

/// One `map`, `map_each` or `stream`, for a backend that has its own workers.
///
/// If the input or the caller's code panics, it cancels the judge's context. The backend then has
/// to wait for its workers.
#[derive(Clone, Copy, Debug)]
pub struct Map<'a> {
    pub(super) judge: &'a Judge,
    pub(super) workers: usize,
    pub(super) read_ahead: Option<usize>,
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

    pub(super) fn window<I, T, C: Collect<T>>(self) -> Window<Result<T, TaskError>> {
        let plain = !(needs_drop::<I>() || needs_drop::<T>())
            && size_of::<I>().max(size_of::<T>()) <= PLAIN_BYTES;
        let usual = match plain {
            true => LARGEST_PLAIN.saturating_mul(self.workers),
            false => LARGEST,
        };
        Window::new(Bounds {
            workers: self.workers,
            read_ahead: self.read_ahead,
            largest: C::LARGEST_WINDOW.unwrap_or(usual),
        })
    }

    /// Does the work of [`Backend::map`](crate::Backend::map).
    pub fn collect<I, T>(
        self,
        items: impl Iterator<Item = I>,
        workers: (impl Dispatch<I>, impl Collect<T>),
    ) -> Vec<Result<T, TaskError>> {
        let mut results = in_order(&items);
        self.run(items, workers, |index, result| results.put(index, result));
        results.finish()
    }

    /// Does the work of [`Backend::map_each`](crate::Backend::map_each).
    pub fn for_each<I, T>(
        self,
        items: impl Iterator<Item = I>,
        workers: (impl Dispatch<I>, impl Collect<T>),
        mut each: impl FnMut(Outcome<T>),
    ) {
        self.run(items, workers, |index, result| {
            each(Label::unnamed(index).outcome(result));
        });
    }

    fn run<I, T, C: Collect<T>>(
        self,
        mut items: impl Iterator<Item = I>,
        (dispatch, mut collect): (impl Dispatch<I>, C),
        mut each: impl FnMut(usize, Result<T, TaskError>),
    ) {
        let (mut window, start) = (self.window::<I, T, C>(), Instant::now());
        let mut dispatch = Some(dispatch);
        let abandon = Abandon(self.judge);
        while !window.is_done() {
            let (read, mut passed) = (window.read(), 0);
            collect.drain(|index, result| {
                passed += 1;
                each(index, result);
            });
            window.pass(passed);
            window.adapt(start.elapsed(), collect.cost());
            if let Some(open) = &mut dispatch {
                if self.judge.context().is_cancelled() {
                    open.flush();
                    self.skip(&mut window, &mut items, &collect, &mut each);
                } else {
                    self.read(&mut window, &mut items, open, &collect);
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
    }

    /// Reads and starts items until there is a reason to look at something else.
    #[inline]
    pub(super) fn read<I, T>(
        self,
        window: &mut Window<Result<T, TaskError>>,
        items: &mut impl Iterator<Item = I>,
        dispatch: &mut impl Dispatch<I>,
        collect: &impl Collect<T>,
    ) {
        let (context, end, batch) = (self.judge.context(), window.end(), window.batch());
        let (mut index, mut input) = (window.read(), Input::Open);
        loop {
            if index >= end || !dispatch.has_room() || input == Input::Ended {
                break dispatch.flush();
            }
            let Some(item) = items.next() else {
                input = Input::Ended;
                continue;
            };
            dispatch.send(index, item, batch);
            index += 1;
            // The next read may block, so what has finished is handed over first.
            if batch == 1 || collect.has_results() || context.is_cancelled() {
                break;
            }
        }
        window.advance(index, input);
    }

    /// Reports items as skipped, until a result comes or the input ends.
    fn skip<I, T>(
        self,
        window: &mut Window<Result<T, TaskError>>,
        items: &mut impl Iterator<Item = I>,
        collect: &impl Collect<T>,
        each: &mut impl FnMut(usize, Result<T, TaskError>),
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

/// Whether `items` says that it never ends. A cancelled `map` stops reading such an input.
pub fn is_endless(items: &impl Iterator) -> bool {
    items.size_hint() == (usize::MAX, None)
}

/// The results of a `map`, by index.
pub(crate) struct InOrder<R>(Vec<Option<R>>);

/// Room for the results of `items`.
pub(crate) fn in_order<R>(items: &impl Iterator) -> InOrder<R> {
    let mut results = Vec::new();
    // The hint may be wild.
    let _ = results.try_reserve_exact(items.size_hint().0);
    InOrder(results)
}

impl<R> InOrder<R> {
    #[inline]
    pub fn put(&mut self, index: usize, result: R) {
        if index > self.0.len() {
            self.0.resize_with(index, || None);
        }
        match self.0.get_mut(index) {
            Some(place) => *place = Some(result),
            None => self.0.push(Some(result)),
        }
    }

    pub fn finish(mut self) -> Vec<R> {
        let results = std::mem::take(&mut self.0).into_iter();
        results
            .map(|it| it.expect("every item has an outcome"))
            .collect()
    }
}

impl<R> Drop for InOrder<R> {
    fn drop(&mut self) {
        multi_runtime::discard_each(self.0.drain(..));
    }
}
