//! Maps and streams for backends whose tasks share the caller's memory.
//!
//! Workers are ordinary tasks of the backend. Each item is offered to them as soon as it is read,
//! and a worker with no batch of its own joins another's, so none waits behind a slow item.

mod batch;
mod ends;
mod queue;
mod results;

use super::{Map, Stream};
use crate::config::Config;
use crate::engine::{Engine, Judge};
use crate::group::scope::run_scope;
use crate::{Context, Group, Outcome, Scope, TaskError};
use batch::Reader;
use ends::{Receiver, Sender};
use queue::Queue;
use results::{Output, Results};
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

/// A `map` keeps every value anyway, so it may read further ahead in plain items, for each worker.
const LARGEST_MAP_WINDOW: usize = 65_536;

/// Runs `$run` inside a scope of `$workers`, with the `Map` and the two ends. It is no function
/// because the ends are `Send` only for some groups, which a closure's argument could not say.
macro_rules! on_threads {
    ($workers:expr, $config:expr, $f:expr, $slots:expr, |$map:ident, $ends:ident, $queue:ident| $run:expr) => {{
        let ($queue, mut result) = (&Queue::new(Judge::new($config)), None);
        // A worker's only error is that it did not start, and the receiver has passed that on.
        let _ = run_scope($workers, |scope| {
            let $map = Map::new(&$queue.judge, $config);
            let spawn = || spawn_worker(scope, $queue, &$f);
            let next_refusal = || scope.completed().next()?.result.err();
            let sender = Sender::new($queue, spawn, $slots, $map.workers);
            let $ends = (sender, Receiver::new($queue, spawn, next_refusal));
            result = Some($run);
            Ok(())
        });
        result.expect("the scope has run its body")
    }};
}

/// Runs a `map` with `config` on tasks of `workers`, which must be a group with no options of
/// [`Config`] set.
pub fn map_on_threads<I: Send, T: Send>(
    workers: impl Engine<Value = ()>,
    config: &Config,
    items: impl Iterator<Item = I>,
    f: impl Fn(&Context, I) -> anyhow::Result<T> + Sync,
) -> Vec<Result<T, TaskError>> {
    // Workers put results straight into the output. Items that are never sent all come after those.
    let (mut output, mut skipped) = (Output::new(items.size_hint().0), Vec::new());
    let count = on_threads!(
        workers,
        config,
        f,
        |len| output.next(len),
        |map, ends, queue| {
            let window = map.window(map.largest::<I>(LARGEST_MAP_WINDOW));
            map.run(
                window,
                items,
                ends,
                &mut |_, result| skipped.push(result),
                |receiver, _| receiver.visit(Reader::count),
            )
        }
    );
    let mut results = output.into_vec(count - skipped.len());
    results.append(&mut skipped);
    results
}

/// As [`map_on_threads`], for `map_each`.
pub fn map_each_on_threads<I: Send, T: Send>(
    workers: impl Engine<Value = ()>,
    config: &Config,
    items: impl Iterator<Item = I>,
    f: impl Fn(&Context, I) -> anyhow::Result<T> + Sync,
    each: impl FnMut(Outcome<T>),
) {
    on_threads!(workers, config, f, Results::new, |map, ends, queue| map
        .for_each(items, ends, each));
}

/// As [`map_on_threads`], for `stream`.
pub fn stream_on_threads<I: Send, T: Send, R>(
    workers: impl Engine<Value = ()> + Sync,
    config: &Config,
    items: impl Iterator<Item = I> + Send,
    f: impl Fn(&Context, I) -> anyhow::Result<T> + Sync,
    body: impl FnOnce(Stream<'_, T>) -> R,
) -> R {
    on_threads!(workers, config, f, Results::new, |map, ends, queue| {
        map.stream(items, ends, Arc::clone(&queue.signal).into(), body)
    })
}

fn spawn_worker<'scope, I: Send, T: Send>(
    scope: &Scope<'scope, '_, impl Engine<Value = ()>>,
    queue: &'scope Queue<I, T>,
    f: &'scope (impl Fn(&Context, I) -> anyhow::Result<T> + Sync),
) {
    /// Tells the receiver of a worker that is dropped without having run.
    struct Unstarted<'a, I, T>(&'a Queue<I, T>);
    impl<I, T> Drop for Unstarted<'_, I, T> {
        fn drop(&mut self) {
            self.0.refused.fetch_add(1, Release);
            self.0.signal.raise();
        }
    }
    let unstarted = Unstarted(queue);
    scope.spawn(move |_| {
        std::mem::forget(unstarted);
        queue.work(f);
        Ok(())
    });
}
