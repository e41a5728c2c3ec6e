//! `Pool`, with a worker for each core.

use crate::machine::parallelism;
use crate::runner::Stage;
use crate::work::{Job, Tasks};
use anyhow::{Result, ensure};
use multi_core::{Context, ErrorKind, TaskError};
use multi_proc::Pool;

pub fn run(_: &Context, (job, index): (Job, usize)) -> Result<u64> {
    Ok(job.run(index))
}

/// One call at a time.
pub fn call(stage: &Stage, work: Tasks) -> Result<()> {
    serve_calls(stage, &Pool::new(parallelism())?, work)
}

pub fn serve_calls(stage: &Stage, pool: &Pool, work: Tasks) -> Result<()> {
    let context = Context::new();
    let call = |index| pool.call(&context, (work.job, index), run);
    work.serve(stage, || Ok((0..work.count).map(call).collect()))
}

pub fn expect_crash(result: Result<(), TaskError>) -> Result<()> {
    let crashed = result.is_err_and(|error| matches!(error.kind(), ErrorKind::Crashed { .. }));
    ensure!(crashed, "the crash was not reported");
    Ok(())
}

/// With one worker, so the call waits for the new one.
pub fn crash_and_call(stage: &Stage, work: Tasks) -> Result<()> {
    multi_testkit::leave_no_core_dumps();
    let (pool, context) = (Pool::new(1)?, Context::new());
    let call = |index| {
        expect_crash(pool.call(&context, (), |_, ()| std::process::abort()))?;
        Ok(pool.call(&context, (work.job, index), run)?)
    };
    work.serve(stage, || (0..work.count).map(call).collect())
}

pub fn map(stage: &Stage, work: Tasks) -> Result<()> {
    serve_map(stage, &Pool::new(parallelism())?, work)
}

pub fn serve_map(stage: &Stage, pool: &Pool, work: Tasks) -> Result<()> {
    let context = Context::new();
    work.serve(stage, || {
        let items = (0..work.count).map(|index| (work.job, index));
        Ok(pool.map(&context, items, run))
    })
}

/// Starting and stopping the pool are timed too.
pub fn start_and_map(stage: &Stage, work: Tasks) -> Result<()> {
    serve_starts(stage, work, "no")
}

/// The same in a program that calls `init`.
pub fn start_with_init(stage: &Stage, work: Tasks) -> Result<()> {
    multi_proc::init();
    serve_starts(stage, work, "yes")
}

/// Tells a worker whether its parent has called `init`, which only one contender does.
const WITH_INIT: &str = "MULTI_BENCH_INIT";

/// The first line of `main`.
pub fn init_if_asked() {
    if std::env::var_os(WITH_INIT).is_some_and(|it| it == "yes") {
        multi_proc::init();
    }
}

fn serve_starts(stage: &Stage, work: Tasks, with_init: &str) -> Result<()> {
    let builder = Pool::builder().workers(parallelism());
    let (builder, context) = (builder.env(WITH_INIT, with_init), Context::new());
    work.serve(stage, || {
        let items = (0..work.count).map(|index| (work.job, index));
        Ok(builder.clone().build()?.map(&context, items, run))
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
