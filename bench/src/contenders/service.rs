//! `Pool` with submitted calls, and with state.

use super::pool::{expect_crash, run};
use crate::machine::{parallelism, threads};
use crate::runner::{Stage, timed};
use crate::work::{Count, Job, Tasks};
use anyhow::{Result, ensure};
use multi_core::Context;
use multi_proc::{Call, Pool};
use std::hint::black_box;
use std::time::Duration;
use std::{process, thread};

pub fn pool_for(work: Tasks) -> Result<Pool> {
    Ok(Pool::new(work.limit.unwrap_or_else(parallelism))?)
}

pub fn submit_all(pool: &Pool, work: Tasks) -> Vec<Call<u64>> {
    let context = Context::new();
    let submit = |index| pool.submit(&context, (work.job, index), run);
    (0..work.count).map(submit).collect()
}

/// Submits every call before it waits for any.
pub fn submit(stage: &Stage, work: Tasks) -> Result<()> {
    let pool = pool_for(work)?;
    work.serve(stage, || {
        Ok(submit_all(&pool, work)
            .into_iter()
            .map(Call::wait)
            .collect())
    })
}

/// Times submitting calls while the only worker is held.
pub fn waiting(stage: &Stage, Count(count): Count) -> Result<()> {
    let pool = Pool::new(1)?;
    stage.serve(|| {
        let hold = Context::new();
        let held = pool.submit(&hold, (), |context, ()| {
            context.wait();
            Ok(())
        });
        let (time, calls) = timed(|| Ok(submit_all(&pool, Tasks::new(count, Job::Tiny))))?;
        ensure!(pool.stats().waiting >= count, "some calls did not wait");
        if let Ok(threads) = threads() {
            stage.note(format!("{threads} threads"))?;
        }
        hold.cancel();
        drop(held);
        for (index, call) in calls.into_iter().enumerate() {
            ensure!(call.wait()? == Job::Tiny.run(index), "a value is wrong");
        }
        Ok(time)
    })
}

fn state(mib: usize) -> Vec<u8> {
    black_box(vec![1; mib << 20])
}

pub fn crash_and_call<const MIB: usize>(stage: &Stage, work: Tasks) -> Result<()> {
    multi_testkit::leave_no_core_dumps();
    let pool = Pool::builder()
        .workers(1)
        .fork_each_call()
        .build_with(MIB, |mib| {
            thread::sleep(Duration::from_secs(1));
            Ok(state(mib))
        })?;
    let context = Context::new();
    let call = |index| {
        expect_crash(pool.call(&context, (), |_, _, ()| process::abort()))?;
        Ok(pool.call(&context, (work.job, index), |context, _, job| {
            run(context, job)
        })?)
    };
    work.serve(stage, || (0..work.count).map(call).collect())
}

/// From the same executable, with the same state.
pub fn bare_fork<const MIB: usize>(stage: &Stage, work: Tasks) -> Result<()> {
    let _state = state(MIB);
    super::bare_fork::fork_and_wait(stage, work)
}
