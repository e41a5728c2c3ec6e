//! The kinds of task on a pool, and the state that some of them check.

use crate::item::{Item, Payload};
use crate::parcel::{self, Parcel};
use crate::seats;
use anyhow::{Context as _, ensure};
use multi_proc::{Context, ReplySender, worker_index};
use serde::{Deserialize, Serialize};
use std::process;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// It is as long as the value, so that it too can be cut off half way.
pub type Argument = (Item, Payload);

pub fn argument(item: Item) -> Argument {
    let mut payload = Payload::new(!item.key, item.len);
    if parcel::is_sent(item.key) {
        payload.parcel = Parcel::new(payload.key, false).ok();
    }
    (item, payload)
}

pub fn plain_task(ctx: &Context, (item, argument): Argument) -> anyhow::Result<Payload> {
    let is_right = argument.key == !item.key && argument.is_whole();
    ensure!(is_right, "its argument arrived torn");
    let mut value = item.run(ctx)?;
    if parcel::is_sent(item.key) {
        value.parcel = Parcel::new(item.key, parcel::is_spoilt(item.key)).ok();
    }
    Ok(value)
}

#[derive(Serialize, Deserialize)]
pub struct Recipe {
    pub payload: Payload,
    pub workers: usize,
    pub forks: bool,
}

pub struct State {
    forks: bool,
    maker: u32,
    tasks: u64,
}

impl State {
    pub fn make(recipe: Recipe) -> anyhow::Result<Self> {
        ensure!(recipe.payload.is_whole(), "the state's argument is torn");
        ensure!(seats::worker() != 0, "the state is made before `on_start`");
        let index = worker_index().context("the worker has no index")?;
        ensure!(index < recipe.workers, "the worker's index is {index}");
        Ok(Self {
            forks: recipe.forks,
            maker: process::id(),
            tasks: 0,
        })
    }

    /// Each task begins with this.
    fn check(&mut self) -> anyhow::Result<()> {
        static TASKS: AtomicU64 = AtomicU64::new(0);
        let (tasks, is_fork) = (TASKS.fetch_add(1, Relaxed), process::id() != self.maker);
        ensure!(is_fork == self.forks, "it runs in the wrong process");
        ensure!(self.tasks == tasks, "its state has missed a task");
        self.tasks += 1;
        if is_fork {
            ensure!(tasks == 0, "its fork has run another task");
            // From here on a signal hits either the fork or its worker.
            seats::take()?;
        }
        Ok(())
    }
}

pub fn stateful_task(
    ctx: &Context,
    state: &mut State,
    argument: Argument,
) -> anyhow::Result<Payload> {
    state.check()?;
    plain_task(ctx, argument)
}

pub fn plain_streaming(
    ctx: &Context,
    argument: Argument,
    out: &mut ReplySender<Payload>,
) -> anyhow::Result<()> {
    argument
        .0
        .early_replies()
        .try_for_each(|it| out.send(&it))?;
    Ok(out.send(&plain_task(ctx, argument)?)?)
}

pub fn stateful_streaming(
    ctx: &Context,
    state: &mut State,
    argument: Argument,
    out: &mut ReplySender<Payload>,
) -> anyhow::Result<()> {
    state.check()?;
    plain_streaming(ctx, argument, out)
}
