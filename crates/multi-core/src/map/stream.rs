//! `stream`, which hands outcomes over when they are asked for.

use super::driver::{Abandon, Map, adapt};
use super::reader::{Panic, Reader};
use super::window::{Input, Next, Window};
use super::workers::{Collect, Dispatch};
use crate::context::wake_on_cancel;
use crate::error::{Failure, Label, task_error};
use crate::{Outcome, TaskError};
use multi_runtime::{CallerSpan, contain};
use std::iter::FusedIterator;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::Waker;
use std::time::Instant;
use std::{fmt, thread};

/// The outcomes of [`Backend::stream`](crate::Backend::stream), in the order of the input.
///
/// `next` blocks until the next one is there. A stream that was cut short ends with a
/// [`Cancelled`](crate::ErrorKind::Cancelled) or [`TimedOut`](crate::ErrorKind::TimedOut) outcome
/// for the first index that was not read, so it never looks complete.
///
/// # Panics
///
/// `next` panics if the input has, once the items before that have had their outcomes.
#[must_use = "what is left of a stream is cancelled when its body returns"]
pub struct Stream<'a, T>(&'a mut dyn Source<T>);

impl<T> Stream<'_, T> {
    /// Gives the outcomes as they finish instead, so that a slow item holds up no other.
    pub fn unordered(self) -> Self {
        self.0.drop_order();
        self
    }
}

impl<T> Iterator for Stream<'_, T> {
    type Item = Outcome<T>;

    #[inline]
    fn next(&mut self) -> Option<Outcome<T>> {
        self.0.next()
    }
}

impl<T> FusedIterator for Stream<'_, T> {}

impl<T> fmt::Debug for Stream<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").finish_non_exhaustive()
    }
}

/// A stream without the types of its input and its workers.
trait Source<T> {
    fn next(&mut self) -> Option<Outcome<T>>;

    fn drop_order(&mut self);
}

type Results<T> = Window<Result<T, TaskError>>;

fn raise(panic: Option<Panic>) {
    if let Some(panic) = panic {
        resume_unwind(panic);
    }
}

/// Where the input is read.
trait Feed<T> {
    /// Brings the window up to date with the input. True if this read something.
    fn advance(&mut self, map: Map<'_>, window: &mut Results<T>, collect: &impl Collect<T>)
    -> bool;

    /// Called when an outcome has left the window.
    fn passed(&self, _: &Results<T>) {}

    fn take_panic(&mut self) -> Option<Panic>;
}

impl<T> Feed<T> for &Reader {
    fn advance(&mut self, map: Map<'_>, window: &mut Results<T>, _: &impl Collect<T>) -> bool {
        self.report(window, map.judge.context().is_cancelled());
        self.allow(window, 1);
        false
    }

    #[inline]
    fn passed(&self, window: &Results<T>) {
        self.allow(window, window.batch());
    }

    fn take_panic(&mut self) -> Option<Panic> {
        Reader::take_panic(self)
    }
}

/// An input that is read inside `next`.
struct InPlace<I, D> {
    items: I,
    /// Until the input ends.
    dispatch: Option<D>,
    panic: Option<Panic>,
}

impl<T, I: Iterator, D: Dispatch<I::Item>> Feed<T> for InPlace<I, D> {
    fn advance(
        &mut self,
        map: Map<'_>,
        window: &mut Results<T>,
        collect: &impl Collect<T>,
    ) -> bool {
        let Some(dispatch) = &mut self.dispatch else {
            return false;
        };
        let before = window.read();
        if map.judge.context().is_cancelled() {
            dispatch.flush();
            window.advance(before, Input::CutShort);
        } else {
            // The panic ends the input here, and is raised in its turn.
            let mut items = std::iter::from_fn(|| {
                let item = catch_unwind(AssertUnwindSafe(|| self.items.next()));
                item.map_err(|panic| self.panic = Some(panic)).ok()?
            });
            let stop = || collect.has_results() || map.judge.context().is_cancelled();
            map.read(window, &mut items, dispatch, stop);
        }
        if self.panic.is_some() {
            drop(Abandon(map.judge));
        }
        self.dispatch.take_if(|_| window.input() != Input::Open);
        window.read() > before
    }

    fn take_panic(&mut self) -> Option<Panic> {
        self.panic.take()
    }
}

struct Driver<'a, T, F: Feed<T>, C: Collect<T>> {
    map: Map<'a>,
    window: Results<T>,
    start: Instant,
    feed: F,
    collect: C,
}

impl<T, F: Feed<T>, C: Collect<T>> Driver<'_, T, F, C> {
    /// Takes in results, or else reads, or else waits.
    fn fill(&mut self) {
        let (window, mut any) = (&mut self.window, false);
        self.collect.drain(|index, result| {
            any = true;
            window.hold(index, result);
        });
        adapt(window, self.start, &self.collect);
        if !any && !self.feed.advance(self.map, window, &self.collect) && !window.is_done() {
            self.collect.wait(window.batch() > 1);
        }
    }
}

impl<T, F: Feed<T>, C: Collect<T>> Source<T> for Driver<'_, T, F, C> {
    fn next(&mut self) -> Option<Outcome<T>> {
        loop {
            let last = match self.window.next() {
                Next::Outcome(index, result) => {
                    self.feed.passed(&self.window);
                    return Some(Label::unnamed(index).outcome(result));
                }
                Next::Pending => {
                    self.fill();
                    continue;
                }
                Next::CutShort(index) => Some(Label::unnamed(index)),
                Next::End => None,
            };
            raise(self.feed.take_panic());
            let error = self.map.judge.cut_short(last.as_ref()?);
            return last.map(|label| label.outcome(Err(error)));
        }
    }

    fn drop_order(&mut self) {
        self.window.drop_order();
    }
}

/// It drops what is left as that comes: a read in progress may be waiting for something that a
/// value holds, such as a buffer.
impl<T, F: Feed<T>, C: Collect<T>> Drop for Driver<'_, T, F, C> {
    fn drop(&mut self) {
        if !self.window.is_done() {
            drop(Abandon(self.map.judge));
        }
        self.window.drop_order();
        loop {
            match self.window.next() {
                Next::Outcome(_, result) => contain(|| drop(result)),
                Next::Pending => self.fill(),
                Next::CutShort(_) | Next::End => return,
            }
        }
    }
}

impl<'a> Map<'a> {
    fn driver<I, T, F: Feed<T>, C: Collect<T>>(self, feed: F, collect: C) -> Driver<'a, T, F, C> {
        Driver {
            map: self,
            window: self.usual_window::<(I, T), T, C>(),
            start: Instant::now(),
            feed,
            collect,
        }
    }

    /// Does the work of [`Backend::stream`](crate::Backend::stream), and reads `items` on a thread
    /// of its own. `waker` must make [`Collect::wait`] return.
    pub fn stream<I, T, R>(
        self,
        items: impl Iterator<Item = I> + Send,
        (dispatch, collect): (impl Dispatch<I> + Send, impl Collect<T>),
        waker: Waker,
        body: impl FnOnce(Stream<'_, T>) -> R,
    ) -> R {
        /// The scope's own wait parks, which a forked child may not do on macOS.
        struct Join<'a>(Option<thread::ScopedJoinHandle<'a, ()>>);
        impl Drop for Join<'_> {
            fn drop(&mut self) {
                self.0.take().map(thread::ScopedJoinHandle::join);
            }
        }
        let (reader, context, ended) = (&Reader::default(), self.judge.context(), waker.clone());
        let _on_cancel = wake_on_cancel(context, || waker.wake());
        let result = thread::scope(|scope| {
            let mut driver = self.driver::<I, T, _, _>(reader, collect);
            reader.allow(&driver.window, 1);
            let builder = thread::Builder::new().name("multi-reader".to_owned());
            let span = CallerSpan::current();
            let started = builder.spawn_scoped(scope, move || {
                span.run(|| reader.run(context, items, dispatch));
                ended.wake();
            });
            if let Err(error) = &started {
                // The stream has one outcome, which says why it could not start.
                let advice = "the OS refused the thread that reads the input; raise the limit on threads or memory";
                let error = task_error(Label::unnamed(0), Failure::refused(advice, error));
                driver.window.advance(1, Input::Ended);
                driver.window.hold(0, Err(error));
            }
            let _join = Join(started.ok());
            // The driver stops the thread, so it has to be dropped before the join.
            let mut driver = driver;
            body(Stream(&mut driver))
        });
        raise(reader.take_panic());
        result
    }

    /// As [`stream`](Self::stream), but it reads `items` inside [`Stream::next`].
    pub fn stream_in_place<I, T, R>(
        self,
        items: impl Iterator<Item = I>,
        (dispatch, collect): (impl Dispatch<I>, impl Collect<T>),
        body: impl FnOnce(Stream<'_, T>) -> R,
    ) -> R {
        let feed = InPlace {
            items,
            dispatch: Some(dispatch),
            panic: None,
        };
        let mut driver = self.driver::<I, T, _, _>(feed, collect);
        let result = body(Stream(&mut driver));
        let panic = driver.feed.panic.take();
        drop(driver);
        raise(panic);
        result
    }
}
