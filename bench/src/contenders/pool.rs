//! `Pool`, with a worker for each core.

use crate::machine::parallelism;
use crate::runner::Stage;
use crate::work::{Job, Tasks};
use anyhow::Result;
use multi_core::Context;
use multi_proc::Pool;

pub fn run(_: &Context, (job, index): (Job, usize)) -> Result<u64> {
    Ok(job.run(index))
}

/// One call at a time.
pub fn call(stage: &Stage, work: Tasks) -> Result<()> {
    let (pool, context) = (Pool::new(parallelism())?, Context::new());
    let call = |index| pool.call(&context, (work.job, index), run);
    work.serve(stage, || Ok((0..work.count).map(call).collect()))
}

pub fn map(stage: &Stage, work: Tasks) -> Result<()> {
    let (pool, context) = (Pool::new(parallelism())?, Context::new());
    work.serve(stage, || {
        let items = (0..work.count).map(|index| (work.job, index));
        Ok(pool.map(&context, items, run))
    })
}

/// Starting and stopping the pool are timed too.
pub fn start_and_map(stage: &Stage, work: Tasks) -> Result<()> {
    let (workers, context) = (parallelism(), Context::new());
    work.serve(stage, || {
        let items = (0..work.count).map(|index| (work.job, index));
        Ok(Pool::new(workers)?.map(&context, items, run))
    })
}

pub fn stream(stage: &Stage, work: Tasks) -> Result<()> {
    let (pool, context) = (Pool::new(parallelism())?, Context::new());
    work.serve(stage, || {
        let items = (0..work.count).map(|index| (work.job, index));
        Ok(pool.stream(&context, items, run, |done| {
            done.map(|it| it.result).collect()
        }))
    })
}
