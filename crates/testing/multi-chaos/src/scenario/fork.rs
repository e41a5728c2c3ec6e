//! Groups, maps and streams on `Processes`.

use super::{AMPLE_MEMORY, Batch, Round};
use crate::check::{Fate, Verdict};
use crate::item::{Item, Payload};
use crate::seats;
use multi_proc::prelude::*;
use std::thread;
use std::time::Duration;

fn backend(round: &mut Round, batch: &mut Batch) -> Processes {
    // Under a quorum or with its output captured, a worker waits for the parent after each item.
    // On a busy machine a kill comes sooner, so thousands of items would take as many forks.
    let is_short = batch.items.len() < 2000;
    let until = match round.rng.u8(..16) {
        0 => Until::FirstError,
        1 if is_short => Until::Quorum {
            successes: batch.items.len().div_ceil(2),
            allowed_errors: batch.items.len() / 2,
        },
        _ => Until::AllDone,
    };
    batch.has_rule = until != Until::AllDone;
    let mut backend = Processes::new()
        .on_start(seats::take)
        .grace(round.grace)
        .limit(round.rng.usize(1..=8))
        .until(until)
        .parent(&batch.context);
    if round.one_in(6) && is_short {
        backend = backend.capture_output(1000);
    }
    if round.one_in(6) {
        backend = backend.memory_limit(AMPLE_MEMORY);
    }
    match round.task_timeout {
        Some(timeout) => backend.task_timeout(timeout),
        None => backend,
    }
}

/// Keeps the owner busy at one step, so that the library has to supervise without it.
fn dawdler(round: &mut Round, batch: &Batch) -> impl Fn(usize) + use<> {
    let at = round.rng.usize(..4 * batch.items.len());
    move |step| {
        if step == at {
            thread::sleep(Duration::from_millis(15));
        }
    }
}

pub fn group(round: &mut Round) -> Verdict {
    let micros = [0, 1000, 5000, 5000][round.rng.usize(..4)];
    let mut batch = round.batch(1..100, micros);
    let dawdle = dawdler(round, &batch);
    let invitation = round.invite_refusals();
    let group: multi_proc::ProcessGroup<Payload> = backend(round, &mut batch).group();
    for (step, &item) in batch.items.iter().enumerate() {
        group.spawn(move |ctx| item.run(ctx));
        batch.reach(step);
        dawdle(step);
    }
    let outcomes = group.completed().map(|it| (it.index, Fate::of(it.result)));
    let outcomes = outcomes.collect();
    let left_over = group.wait().map_or(0, |values| values.len());
    drop(invitation);
    let mut verdict = round.judge(vec![(batch, outcomes)]);
    verdict.require(left_over == 0, || {
        format!("`wait` gave {left_over} values after `completed` had taken all")
    });
    verdict
}

pub fn map(round: &mut Round) -> Verdict {
    // Among instant items, a kill mostly lands in the library's own code.
    let mut batch = match round.rng.u8(..3) {
        0 => round.batch(1..20_000, 0),
        1 => round.batch(1..1000, 40),
        _ => round.batch(1..200, 4000),
    };
    let (backend, dawdle) = (backend(round, &mut batch), dawdler(round, &batch));
    let run = |ctx: &Context, item: &Item| item.run(ctx);
    let mut outcomes = Vec::new();
    let backend = match round.one_in(4) {
        // Each hand-over costs a fork.
        true => backend.read_ahead(round.rng.usize(1..50) + batch.items.len() / 100),
        false => backend,
    };
    let invitation = round.invite_refusals();
    if round.one_in(3) {
        round.stream(&mut batch);
        outcomes = backend.stream(&batch.items, run, |stream| {
            batch.take(stream, |step| {
                batch.reach(step);
                dawdle(step);
            })
        });
    } else if batch.cancel_at.is_none() && round.one_in(2) {
        let results = backend.map(&batch.items, run);
        outcomes.extend(results.into_iter().map(Fate::of).enumerate());
    } else {
        backend.map_each(&batch.items, run, |outcome| {
            batch.reach(outcomes.len());
            dawdle(outcomes.len());
            outcomes.push((outcome.index, Fate::of(outcome.result)));
        });
    }
    drop(invitation);
    round.judge(vec![(batch, outcomes)])
}
