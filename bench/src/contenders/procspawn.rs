//! procspawn, with its default features.

use crate::machine::parallelism;
use crate::runner::Stage;
use crate::work::{Job, Tasks};
use anyhow::Result;
use procspawn::{JoinHandle, Pool};

fn run((job, index): (Job, usize)) -> u64 {
    job.run(index)
}

/// Starts every task before it waits for any.
fn all_at_once(
    stage: &Stage,
    work: Tasks,
    spawn: impl Fn((Job, usize)) -> JoinHandle<u64>,
) -> Result<()> {
    work.serve(stage, || {
        let handles: Vec<_> = (0..work.count)
            .map(|index| spawn((work.job, index)))
            .collect();
        Ok(handles.into_iter().map(JoinHandle::join).collect())
    })
}

fn with_pool(body: impl FnOnce(&Pool) -> Result<()>) -> Result<()> {
    let pool = Pool::new(parallelism())?;
    let result = body(&pool);
    pool.shutdown();
    result
}

pub fn spawn(stage: &Stage, work: Tasks) -> Result<()> {
    all_at_once(stage, work, |args| procspawn::spawn(args, run))
}

pub fn pool_map(stage: &Stage, work: Tasks) -> Result<()> {
    with_pool(|pool| all_at_once(stage, work, |args| pool.spawn(args, run)))
}

pub fn pool_call(stage: &Stage, work: Tasks) -> Result<()> {
    with_pool(|pool| {
        let call = |index| pool.spawn((work.job, index), run).join();
        work.serve(stage, || Ok((0..work.count).map(call).collect()))
    })
}
