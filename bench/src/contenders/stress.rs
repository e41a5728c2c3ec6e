//! Uses of the backends that must stay small however long they go on.

use crate::machine::parallelism;
use crate::report::thousands;
use crate::runner::{Stage, timed};
use crate::work::{Count, Job};
use anyhow::{Context, Result, bail, ensure};
use multi_core::{Backend, Group, Outcome};

/// Tasks that return `()`, under a limit.
pub fn units<B: Backend<()> + Default>(stage: &Stage, Count(count): Count) -> Result<()> {
    let backend = B::default().limit(parallelism());
    stage.serve(|| {
        let (time, units) =
            timed(|| Ok(backend.scope(|g| (0..count).for_each(|_| g.spawn(|_| Ok(()))))?))?;
        ensure!(units.len() == count, "{} tasks ended", units.len());
        Ok(time)
    })
}

/// Checks outcomes in any order, without keeping them.
#[derive(Default)]
struct Tally {
    right: usize,
    indexes: usize,
}

impl Tally {
    fn add(&mut self, outcome: Outcome<u64>) {
        let expected = Job::Tiny.run(outcome.index);
        self.right += usize::from(outcome.result.is_ok_and(|value| value == expected));
        self.indexes += outcome.index;
    }

    fn check(&self, count: usize) -> Result<()> {
        ensure!(self.right == count, "{} values were right", self.right);
        ensure!(
            self.indexes == count * (count - 1) / 2,
            "an outcome came twice"
        );
        Ok(())
    }
}

/// Values taken through `completed`, while the owner goes on spawning.
pub fn completed<B: Backend<u64> + Default>(stage: &Stage, Count(count): Count) -> Result<()> {
    const AHEAD: usize = 1024;
    let backend = B::default().limit(parallelism());
    stage.serve(|| {
        let mut tally = Tally::default();
        let (time, _) = timed(|| {
            Ok(backend.scope(|g| {
                for index in 0..count {
                    g.spawn(move |_| Ok(Job::Tiny.run(index)));
                    if index >= AHEAD {
                        g.completed().take(1).for_each(|outcome| tally.add(outcome));
                    }
                }
                g.completed().for_each(|outcome| tally.add(outcome));
            })?)
        })?;
        tally.check(count).map(|()| time)
    })
}

pub fn map_each<B: Backend<u64> + Default>(stage: &Stage, Count(count): Count) -> Result<()> {
    stage.serve(|| {
        let mut tally = Tally::default();
        let (time, ()) = timed(|| {
            let each = |outcome| tally.add(outcome);
            B::default().map_each(0..count, |_, index| Ok(Job::Tiny.run(index)), each);
            Ok(())
        })?;
        tally.check(count).map(|()| time)
    })
}

/// Tasks that all fail, and the message that says so.
pub fn failures<B: Backend<()> + Default>(stage: &Stage, Count(count): Count) -> Result<()> {
    const SCREENFUL: usize = 24 * 80;
    let backend = B::default().limit(parallelism());
    stage.serve(|| {
        let (time, (message, errors)) = timed(|| {
            let result = backend.scope(|g| {
                for index in 0..count {
                    g.spawn(move |_| bail!("input {index} is bad"));
                }
            });
            let errors = result.err().context("the group succeeded")?;
            Ok((errors.to_string(), errors))
        })?;
        ensure!(errors.len() == count, "{} errors were kept", errors.len());
        let (bytes, lines) = (thousands(message.len()), message.lines().count());
        ensure!(message.len() <= SCREENFUL, "the message has {bytes} bytes");
        stage.note(format!("the message has {bytes} bytes in {lines} lines"))?;
        Ok(time)
    })
}

pub fn stream<B: Backend<u64> + Default>(stage: &Stage, Count(count): Count) -> Result<()> {
    let run = |_: &_, index| Ok(Job::Tiny.run(index));
    stage.serve(|| {
        let mut tally = Tally::default();
        let (time, ()) = timed(|| {
            B::default().stream(0..count, run, |done| done.for_each(|it| tally.add(it)));
            Ok(())
        })?;
        tally.check(count).map(|()| time)
    })
}
