//! A stream on any backend: each item is a task of one scope.

use super::{Collect, Dispatch, Map, Stream};
use crate::engine::{Engine, Want};
use crate::{Context, Group, Scope, TaskError};
use std::time::Instant;

/// Runs a stream on `scope`, which must have had no task.
pub(crate) fn stream<'scope, G: Engine, I: Send + 'scope, R>(
    scope: &Scope<'scope, '_, G>,
    items: impl Iterator<Item = I>,
    f: &'scope (impl Fn(&Context, I) -> anyhow::Result<G::Value> + Sync),
    body: impl FnOnce(Stream<'_, G::Value>) -> R,
) -> R {
    let (engine, roll) = (&scope.engine, scope.engine.roll());
    let map = Map::new(roll.judge(), &roll.map_config());
    let spawner = Spawner {
        spawn: |item| scope.spawn(move |context| f(context, item)),
        has_room: || roll.left() < map.workers,
    };
    map.stream_in_place(items, (spawner, Ended { engine, taken: 0 }), body)
}

struct Spawner<S, R> {
    spawn: S,
    has_room: R,
}

impl<I, S: Fn(I), R: Fn() -> bool> Dispatch<I> for Spawner<S, R> {
    fn send(&mut self, _: usize, item: I, _: usize) {
        (self.spawn)(item);
    }

    fn has_room(&self) -> bool {
        (self.has_room)()
    }
}

struct Ended<'a, G> {
    engine: &'a G,
    taken: usize,
}

impl<G: Engine> Ended<'_, G> {
    fn block(&self, deadline: Option<Instant>) -> bool {
        (self.engine).block(Want::Outcome, deadline, || self.has_results())
    }
}

impl<G: Engine> Collect<G::Value> for Ended<'_, G> {
    fn has_results(&self) -> bool {
        self.engine.roll().ended() > self.taken
    }

    fn drain(&mut self, mut each: impl FnMut(usize, Result<G::Value, TaskError>)) {
        while self.block(Some(Instant::now()))
            && let Some(outcome) = self.engine.completed().next()
        {
            self.taken += 1;
            each(outcome.index, outcome.result);
        }
    }

    fn wait(&mut self, _: bool) {
        self.block(None);
    }
}
