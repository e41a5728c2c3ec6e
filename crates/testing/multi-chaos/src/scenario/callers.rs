//! The ways to give tasks to a pool.

use super::Batch;
use super::state::{
    Argument, State, argument, plain_streaming, plain_task, stateful_streaming, stateful_task,
};
use crate::check::{Fate, fate_of_replies};
use crate::item::{Item, Payload};
use fastrand::Rng;
use multi_proc::{Call, Context, Pool, Replies, StatefulPool};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

pub enum AnyPool {
    Plain(Pool),
    Stateful(StatefulPool<State>),
}

/// Runs `$body` with the pool of either kind, and its task.
macro_rules! with {
    ($any:expr, |$pool:ident, $task:pat_param| $body:expr) => {
        match $any {
            AnyPool::Plain($pool) => {
                let $task = plain_task;
                $body
            }
            AnyPool::Stateful($pool) => {
                let $task = stateful_task;
                $body
            }
        }
    };
}

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Call,
    /// Several calls at a time, each of which is waited for, polled or dropped.
    Submit {
        seed: u64,
    },
    /// One streaming call at a time, which is read in a loop or as a future, or is dropped.
    Replies {
        seed: u64,
    },
    Map,
    MapEach,
    Stream,
}

impl AnyPool {
    pub(super) fn drive(&self, style: Style, batch: &Batch) -> Vec<(usize, Fate)> {
        let ctx = &batch.context;
        let arguments = batch.items.iter().enumerate().map(|(step, &item)| {
            batch.reach(step);
            argument(item)
        });
        let results = with!(self, |pool, task| match style {
            Style::Call => arguments.map(|it| pool.call(ctx, it, task)).collect(),
            Style::Map => pool.map(ctx, arguments, task),
            Style::Submit { seed } => {
                let calls = arguments.map(|it| pool.submit(ctx, it, task));
                return juggle(calls, Rng::with_seed(seed));
            }
            Style::Replies { seed } => {
                let mut rng = Rng::with_seed(seed);
                let fates =
                    arguments.map(|it| read(it.0, self.submit_streaming(ctx, it), &mut rng));
                return fates.enumerate().collect();
            }
            Style::MapEach => {
                let mut outcomes = Vec::new();
                pool.map_each(ctx, arguments, task, |outcome| {
                    outcomes.push((outcome.index, Fate::of(outcome.result)));
                });
                return outcomes;
            }
            Style::Stream => return pool.stream(ctx, arguments, task, |it| batch.take(it, drop)),
        });
        results.into_iter().map(Fate::of).enumerate().collect()
    }

    fn submit_streaming(&self, ctx: &Context, argument: Argument) -> Replies<Payload> {
        match self {
            Self::Plain(pool) => pool.submit_streaming(ctx, argument, plain_streaming),
            Self::Stateful(pool) => pool.submit_streaming(ctx, argument, stateful_streaming),
        }
    }

    /// What is wrong after a shutdown, when no call is left but those that were dropped.
    pub fn shut_down(&self) -> Option<String> {
        let time = Duration::from_secs(20);
        match with!(self, |pool, _| (pool.shutdown(time), pool.stats())) {
            (Ok(()), stats) if (stats.busy, stats.waiting) == (0, 0) => None,
            wrong => Some(format!("a shutdown gave {wrong:?}")),
        }
    }
}

fn juggle(calls: impl Iterator<Item = Call<Payload>>, mut rng: Rng) -> Vec<(usize, Fate)> {
    let (mut calls, most) = (calls.enumerate().fuse(), rng.usize(1..16));
    let (mut open, mut outcomes) = (Vec::new(), Vec::new());
    loop {
        open.extend(calls.by_ref().take(most - open.len()));
        if open.is_empty() {
            return outcomes;
        }
        let (index, mut call) = open.swap_remove(rng.usize(..open.len()));
        let fate = match rng.u8(..8) {
            0 => Fate::Dropped,
            // Its waker must not be the one that is woken later.
            1 => match Pin::new(&mut call).poll(&mut task::Context::from_waker(Waker::noop())) {
                Poll::Ready(result) => Fate::of(result),
                Poll::Pending => {
                    open.push((index, call));
                    continue;
                }
            },
            2..5 => Fate::of(block_on(call)),
            _ => Fate::of(call.wait()),
        };
        outcomes.push((index, fate));
    }
}

fn read(item: Item, mut replies: Replies<Payload>, rng: &mut Rng) -> Fate {
    if rng.u8(..8) == 0 {
        thread::sleep(Duration::from_micros(rng.u64(..5000)));
    }
    let replies: &mut dyn Iterator<Item = _> = match rng.bool() {
        true => &mut replies.into_iter(),
        false => &mut std::iter::from_fn(|| block_on(pin!(replies.recv()))),
    };
    let (mut got, most) = (Vec::new(), (rng.u8(..8) == 0).then(|| rng.usize(..40)));
    while most != Some(got.len()) {
        match replies.next() {
            Some(Ok(reply)) => got.push(reply),
            end => return fate_of_replies(item, got, Some(end.transpose().map(drop))),
        }
    }
    fate_of_replies(item, got, None)
}

/// A lost wake-up makes it hang.
fn block_on<F: Future + Unpin>(mut future: F) -> F::Output {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match Pin::new(&mut future).poll(&mut task::Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}
