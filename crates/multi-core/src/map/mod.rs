//! `map` and `map_each` for backends whose tasks share the caller's memory.
//!
//! The input need not be `Send`, so the caller reads it, a bounded way ahead, and offers each item
//! as soon as it has it. Workers are ordinary tasks of the backend. Batches grow while items are
//! quick, and a worker with no batch of its own joins another's, so slow items never queue behind
//! each other while a worker is idle.

mod batch;
mod board;
mod caller;
pub(crate) mod ordered;
mod shelf;

use crate::config::Config;
use crate::engine::Engine;
use crate::error::Label;
use crate::group::scope::run_scope;
use crate::map::ordered::is_endless;
use crate::{Context, Group, Outcome, TaskError};
use batch::Feeder;
use board::Board;
use caller::Caller;
use shelf::{Stock, Stretch};

/// Runs a `map` with `config` on tasks of `workers`, which must be a group with no options of
/// [`Config`] set.
pub fn map_on_threads<I: Send, T: Send>(
    workers: impl Engine<Value = ()>,
    config: &Config,
    items: impl Iterator<Item = I>,
    f: impl Fn(&Context, I) -> anyhow::Result<T> + Sync,
) -> Vec<Result<T, TaskError>> {
    let guess = match is_endless(&items) {
        true => 0,
        false => items.size_hint().0,
    };
    let mut stock = Stock::new(guess);
    let count = run(workers, config, items, f, &mut stock);
    stock.into_vec(count)
}

/// As [`map_on_threads`], for `map_each`.
pub fn map_each_on_threads<I: Send, T: Send>(
    workers: impl Engine<Value = ()>,
    config: &Config,
    items: impl Iterator<Item = I>,
    f: impl Fn(&Context, I) -> anyhow::Result<T> + Sync,
    each: impl FnMut(Outcome<T>),
) {
    run(workers, config, items, f, &mut Each(each));
}

/// Returns the number of items.
fn run<I: Send, T: Send>(
    workers: impl Engine<Value = ()>,
    config: &Config,
    items: impl Iterator<Item = I>,
    f: impl Fn(&Context, I) -> anyhow::Result<T> + Sync,
    sink: &mut impl Sink<T>,
) -> usize {
    let (board, f, mut count) = (&Board::new(config), &f, 0);
    // A worker's only error is that it did not start, and `Caller` has passed that on.
    let _ = run_scope(workers, |scope| {
        let hire = || {
            scope.spawn(move |_| {
                board.work(f);
                Ok(())
            });
        };
        count = Caller::new(board, scope.engine(), hire, config.map_limit()).run(items, sink);
        Ok(())
    });
    count
}

/// Where the results go.
trait Sink<T> {
    /// Whether it wants each result as soon as there is one.
    const STREAMS: bool;
    const LARGEST_BATCH: usize;

    /// Places for the next results: at most `len`, and at least one if that is.
    fn places(&mut self, len: usize) -> Stretch<Result<T, TaskError>>;

    /// Sees to a batch's new results, and says how many there were.
    fn collect<I>(&mut self, feeder: &mut Feeder<I, Result<T, TaskError>>) -> usize;
}

impl<T> Sink<T> for Stock<Result<T, TaskError>> {
    const STREAMS: bool = false;
    const LARGEST_BATCH: usize = 16384;

    fn places(&mut self, len: usize) -> Stretch<Result<T, TaskError>> {
        self.stretch(len)
    }

    fn collect<I>(&mut self, feeder: &mut Feeder<I, Result<T, TaskError>>) -> usize {
        feeder.count_results()
    }
}

struct Each<E>(E);

impl<T, E: FnMut(Outcome<T>)> Sink<T> for Each<E> {
    const STREAMS: bool = true;
    const LARGEST_BATCH: usize = 4096;

    fn places(&mut self, len: usize) -> Stretch<Result<T, TaskError>> {
        Stretch::new(len)
    }

    fn collect<I>(&mut self, feeder: &mut Feeder<I, Result<T, TaskError>>) -> usize {
        feeder.take_results(|index, result| self.0(Label::unnamed(index).outcome(result)))
    }
}
