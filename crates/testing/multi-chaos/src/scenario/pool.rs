//! Threads that share one pool, each in a style of its own.

use super::callers::{AnyPool, Style};
use super::state::{Recipe, State};
use super::{AMPLE_MEMORY, Batch, Round, Scenario};
use crate::check::{Fate, Verdict};
use crate::item::Payload;
use crate::seats;
use multi_proc::prelude::*;
use multi_proc::{ErrorKind, TaskError};
use std::time::Duration;
use std::{panic, thread};

pub fn play(round: &mut Round, scenario: Scenario) -> anyhow::Result<Verdict> {
    let recycle_after = round.one_in(4).then(|| round.rng.usize(1..50));
    let queue = round.one_in(6).then(|| round.rng.usize(..8));
    let idle_timeout = round
        .one_in(6)
        .then(|| Duration::from_micros(round.rng.u64(..3000)));
    // Thousands of items would take minutes if every few of them needed a new process.
    let is_quick = recycle_after.is_none() && idle_timeout.is_none() && scenario != Scenario::Fork;
    let callers = [(); 4].map(|()| caller(round, is_quick, queue.is_some()));
    let shuts_down = round.one_in(2);
    let pool = match build(round, scenario, recycle_after, idle_timeout, queue) {
        Ok(pool) => pool,
        Err(error) => {
            let was_killed = round.sigkills() > 0 && Fate::is_killed_at_start(&error);
            let was_refused = round.had_a_refusal() && error.kind() == ErrorKind::NotStarted;
            anyhow::ensure!(was_killed || was_refused, error);
            return Ok(Verdict::default());
        }
    };
    let played = thread::scope(|scope| {
        let pool = &pool;
        let threads = callers.map(|(style, batch)| {
            scope.spawn(move || {
                let outcomes = pool.drive(style, &batch);
                (batch, outcomes)
            })
        });
        let _invitation = round.invite_refusals();
        threads.map(|it| it.join().unwrap_or_else(|why| panic::resume_unwind(why)))
    });
    let invitation = round.invite_refusals();
    let complaint = shuts_down.then(|| pool.shut_down()).flatten();
    drop((pool, invitation));
    let mut verdict = round.judge(played.into());
    verdict.violations.extend(complaint);
    Ok(verdict)
}

fn caller(round: &mut Round, is_quick: bool, has_short_queue: bool) -> (Style, Batch) {
    let seed = round.rng.u64(..);
    let (style, mut batch) = match round.rng.u8(..10) {
        0..2 => (Style::Call, round.batch(1..40, 3000)),
        2..4 => (Style::Submit { seed }, round.batch(1..100, 3000)),
        8.. => (Style::Replies { seed }, round.batch(1..30, 3000)),
        4 => (Style::Map, round.batch(1..100, 3000)),
        _ => {
            let style = [Style::MapEach, Style::Stream][round.rng.usize(..2)];
            match round.rng.u8(..3) {
                0 if is_quick => (style, round.batch(1..3000, 0)),
                1 => (style, round.batch(1..100, 3000)),
                _ => (style, round.batch(1..200, 40)),
            }
        }
    };
    match style {
        Style::Call | Style::Submit { .. } | Style::Replies { .. } => {
            batch.may_overload = has_short_queue
        }
        Style::Stream => round.stream(&mut batch),
        Style::Map | Style::MapEach => {}
    }
    (style, batch)
}

fn build(
    round: &mut Round,
    scenario: Scenario,
    recycle_after: Option<usize>,
    idle_timeout: Option<Duration>,
    queue: Option<usize>,
) -> Result<AnyPool, TaskError> {
    let forks = scenario == Scenario::Fork;
    // A fork takes a seat beside its worker's.
    let workers = round.rng.usize(1..=if forks { 4 } else { 6 });
    let mut builder = Pool::builder()
        .on_start(seats::take)
        .grace(round.grace)
        .workers(workers);
    if let Some(timeout) = round.task_timeout {
        builder = builder.task_timeout(timeout);
    }
    if let Some(tasks) = recycle_after {
        builder = builder.recycle_after(tasks);
    }
    if let Some(calls) = queue {
        builder = builder.queue(calls);
    }
    if let Some(time) = idle_timeout {
        builder = builder.idle_timeout(time);
    }
    if round.one_in(4) {
        builder = builder.read_ahead(round.rng.usize(1..50));
    }
    if round.one_in(6) {
        builder = builder.capture_output(1000);
    }
    if round.one_in(6) {
        builder = builder.memory_limit(AMPLE_MEMORY);
    }
    if forks {
        builder = builder.fork_each_call();
    }
    let _invitation = round.invite_refusals();
    if scenario == Scenario::Pool {
        return builder.build().map(AnyPool::Plain);
    }
    let longest = if round.one_in(8) { 600_000 } else { 64 };
    let recipe = Recipe {
        payload: Payload::new(round.rng.u64(..), round.rng.usize(..longest)),
        workers,
        forks,
    };
    let pool = builder.build_with(recipe, State::make);
    pool.map(AnyPool::Stateful)
}
