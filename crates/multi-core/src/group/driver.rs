//! [`Group`], written once for every [`Engine`].

use super::traits::Group;
use crate::context::Context;
use crate::engine::{Engine, Want, in_a_task};
use crate::error::{Cause, Errors, StillRunning, TaskError};
use crate::outcome::Outcome;
use std::iter;
use std::time::{Duration, Instant};

/// How often a task that drops a group looks whether that has begun to wait for it in turn.
const DEADLOCK_CHECK: Duration = Duration::from_millis(10);

impl<G: Engine> Group<'static, G::Value> for G {
    #[inline]
    fn spawn<F>(&self, task: F)
    where
        F: FnOnce(&Context) -> anyhow::Result<G::Value> + Send + 'static,
    {
        let _ = start(self, None, task, true);
    }

    fn spawn_named<F>(&self, name: impl Into<String>, task: F)
    where
        F: FnOnce(&Context) -> anyhow::Result<G::Value> + Send + 'static,
    {
        let _ = start(self, Some(name.into()), task, true);
    }

    fn try_spawn<F>(&self, task: F) -> Result<(), F>
    where
        F: FnOnce(&Context) -> anyhow::Result<G::Value> + Send + 'static,
    {
        start(self, None, task, false)
    }

    fn context(&self) -> &Context {
        self.roll().judge().context()
    }

    fn done(&self) -> Context {
        self.roll().assert_own();
        match self.keep_up() {
            Ok(()) => self.roll().done(),
            Err(error) => Context::ended(Cause::error(error)),
        }
    }

    fn completed(&self) -> impl Iterator<Item = Outcome<G::Value>> {
        iter::from_fn(|| next_outcome(self))
    }

    fn wait_timeout(&self, timeout: Duration) -> Result<(), StillRunning> {
        let roll = self.roll();
        roll.assert_own();
        let deadline = Instant::now().checked_add(timeout);
        while !self.block(Want::Idle, deadline, || roll.is_idle()) {
            let late = roll.labels(self.outcomes(|outcomes| outcomes.missing(roll.started())));
            // None is late if the last ones have outcomes and are about to be counted.
            if !late.is_empty() {
                return Err(StillRunning(late));
            }
            std::thread::yield_now();
        }
        roll.cancel_done();
        Ok(())
    }

    fn wait(self) -> Result<Vec<G::Value>, Errors> {
        assert!(
            !self.roll().is_current(),
            "a task cannot wait for its own group; call `wait` outside it"
        );
        wait(&self, None)
    }
}

#[inline]
fn start<G: Engine, F>(engine: &G, name: Option<String>, task: F, wait: bool) -> Result<(), F>
where
    F: FnOnce(&Context) -> anyhow::Result<G::Value> + Send + 'static,
{
    engine.roll().assert_own();
    // SAFETY: the task borrows nothing.
    unsafe { engine.start(name, task, wait) }
}

fn next_outcome<G: Engine>(engine: &G) -> Option<Outcome<G::Value>> {
    let roll = engine.roll();
    roll.assert_own();
    let reading = roll.reader();
    // A task stops reading sooner than other callers, so it cannot take a wake-up in their place.
    let want = match reading {
        Some(_) => Want::Outcome,
        None => Want::OutcomeToTake,
    };
    loop {
        // Outcomes are stored before they are counted, so look in the other order.
        let (seen, last) = (roll.ended(), roll.only_readers_left());
        let next = engine.outcomes(|outcomes| outcomes.take(roll.judge()));
        if last {
            roll.cancel_done();
        }
        if next.is_some() || last {
            let is_more_left = || roll.is_idle() || engine.outcomes(|it| !it.is_empty());
            roll.count.takers.pass_on(is_more_left);
            return next;
        }
        engine.block(want, None, || {
            roll.ended() != seen || roll.only_readers_left()
        });
    }
}

/// Blocks until no task is left.
fn finish(engine: &impl Engine) {
    let roll = engine.roll();
    roll.assert_own();
    roll.close();
    roll.nesting().note_waiter();
    while !engine.block(Want::Idle, None, || roll.is_idle()) {}
    roll.cancel_done();
}

/// As [`finish`], but it returns early if the group cannot end before the calling task has.
///
/// A task can hold the last handle of an owned group, and cannot wait for itself. Such a group's
/// tasks borrow nothing, so neither can the values that they have yet to return.
fn finish_unless_deadlocked(engine: &impl Engine) {
    let roll = engine.roll();
    while in_a_task() && !roll.is_idle() {
        if roll.nesting().waits_for_current() {
            return;
        }
        roll.nesting().note_waiter();
        let next_check = Instant::now() + DEADLOCK_CHECK;
        engine.block(Want::Idle, Some(next_check), || roll.is_idle());
    }
    finish(engine);
}

pub(super) fn wait<G: Engine>(
    engine: &G,
    body: Option<TaskError>,
) -> Result<Vec<G::Value>, Errors> {
    finish(engine);
    engine
        .outcomes(std::mem::take)
        .report(engine.roll().judge(), body)
}

/// Cancels a group that was not waited for, blocks until no task is left, and drops the outcomes.
/// An engine calls this when it is dropped.
pub fn abandon(engine: &impl Engine) {
    cancel_and(engine, finish_unless_deadlocked);
}

/// As [`abandon`], for a group whose tasks may borrow. It always waits.
pub(super) fn abandon_scope(engine: &impl Engine) {
    cancel_and(engine, finish);
}

fn cancel_and<G: Engine>(engine: &G, finish: impl FnOnce(&G)) {
    let roll = engine.roll();
    if roll.is_inherited() {
        return;
    }
    if !(roll.is_closed() && roll.is_idle()) {
        let context = roll.judge().context();
        context.cancel_for(&Cause::note("the group was dropped"));
        finish(engine);
    }
    // Even after a wait: anyone can store more, and a worker may outlive what they borrow.
    drop(engine.outcomes(std::mem::take));
}
