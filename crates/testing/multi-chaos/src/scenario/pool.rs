//! Threads that share one `Pool`, some with calls and some with maps.

use super::{Batch, Round};
use crate::check::{Fate, Verdict};
use crate::item::{Item, Payload};
use crate::seats;
use anyhow::ensure;
use multi_proc::prelude::*;
use std::{panic, thread};

#[derive(Clone, Copy)]
enum Style {
    Call,
    Map,
    MapEach,
}

pub fn play(round: &mut Round) -> anyhow::Result<Verdict> {
    let mut builder = Pool::builder()
        .on_start(seats::take)
        .grace(round.grace)
        .workers(round.rng.usize(1..=6));
    if let Some(timeout) = round.task_timeout {
        builder = builder.task_timeout(timeout);
    }
    let recycles = round.one_in(4);
    if recycles {
        builder = builder.recycle_after(round.rng.usize(1..50));
    }
    let mut caller = || match round.rng.u8(..6) {
        0..3 => (Style::Call, round.batch(1..40, 3000)),
        3 => (Style::Map, round.batch(1..100, 3000)),
        4 if !recycles => (Style::MapEach, round.batch(1..3000, 0)),
        _ => (Style::MapEach, round.batch(1..200, 40)),
    };
    let callers = [caller(), caller(), caller(), caller()];
    let pool = match builder.build() {
        Ok(pool) => pool,
        Err(error) if round.sigkills() > 0 && Fate::is_killed_at_start(&error) => {
            return Ok(Verdict::default());
        }
        Err(error) => return Err(error.into()),
    };
    let played = thread::scope(|scope| {
        let pool = &pool;
        let threads = callers.map(|(style, batch)| {
            scope.spawn(move || {
                let outcomes = drive(pool, style, &batch);
                (batch, outcomes)
            })
        });
        threads.map(|it| it.join().unwrap_or_else(|why| panic::resume_unwind(why)))
    });
    drop(pool);
    Ok(round.judge(played.into()))
}

/// The argument is as long as the value, so that it too can be cut off half way.
fn task(ctx: &Context, (item, argument): (Item, Payload)) -> anyhow::Result<Payload> {
    let is_right = argument.key == !item.key && argument.is_whole();
    ensure!(is_right, "its argument arrived torn");
    item.run(ctx)
}

fn drive(pool: &Pool, style: Style, batch: &Batch) -> Vec<(usize, Fate)> {
    let ctx = &batch.context;
    let arguments = batch.items.iter().enumerate().map(|(step, &item)| {
        batch.reach(step);
        (item, Payload::new(!item.key, item.len))
    });
    let results = match style {
        Style::Call => arguments.map(|it| pool.call(ctx, it, task)).collect(),
        Style::Map => pool.map(ctx, arguments, task),
        Style::MapEach => {
            let mut outcomes = Vec::new();
            pool.map_each(ctx, arguments, task, |outcome| {
                outcomes.push((outcome.index, Fate::of(outcome.result)));
            });
            return outcomes;
        }
    };
    results.into_iter().map(Fate::of).enumerate().collect()
}
