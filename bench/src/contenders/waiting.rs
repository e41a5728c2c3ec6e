//! Parents whose children do nothing. A sample is the CPU time that watching them takes in a second.

use crate::machine::cpu_time;
use crate::runner::Stage;
use crate::work::Count;
use anyhow::{Result, ensure};
use multi_proc::prelude::*;
use std::time::{Duration, Instant};
use std::{io, thread};

/// What all threads but this one have used.
fn time_of_others() -> io::Result<Duration> {
    let own = cpu_time(libc::CLOCK_THREAD_CPUTIME_ID)?;
    Ok(cpu_time(libc::CLOCK_PROCESS_CPUTIME_ID)?.saturating_sub(own))
}

fn sample() -> Result<Duration> {
    let (began, before) = (Instant::now(), time_of_others()?);
    thread::sleep(Duration::from_secs(1));
    let used = time_of_others()?.saturating_sub(before);
    Ok(used.div_f64(began.elapsed().as_secs_f64()))
}

fn sleep(ctx: &Context, (): ()) -> Result<()> {
    Ok(ctx.sleep(Duration::MAX)?)
}

/// Spawns `count` tasks that sleep until they are cancelled, and waits until all have started.
pub fn spawn_sleepers(group: &multi_proc::ProcessGroup<()>, count: usize) -> Result<()> {
    let started = Chan::<()>::new()?;
    for _ in 0..count {
        let started = started.clone();
        group.spawn(move |ctx| {
            started.send(&())?;
            sleep(ctx, ())
        });
    }
    for _ in 0..count {
        started.recv_timeout(Duration::from_secs(30))?;
    }
    Ok(())
}

pub fn children(stage: &Stage, Count(count): Count) -> Result<()> {
    let group = Processes::new().group();
    spawn_sleepers(&group, count)?;
    stage.serve(sample)?;
    group.context().cancel();
    let cancelled = group.wait().map_or_else(|errors| errors.cancelled(), |_| 0);
    ensure!(cancelled == count, "{cancelled} tasks slept to the end");
    Ok(())
}

pub fn busy_pool(stage: &Stage, Count(count): Count) -> Result<()> {
    keep_busy(stage, &Pool::new(count)?, count)
}

pub fn limited_pool(stage: &Stage, Count(count): Count) -> Result<()> {
    let builder = Pool::builder().workers(count).memory_limit(64 << 20);
    keep_busy(stage, &builder.build()?, count)
}

fn keep_busy(stage: &Stage, pool: &Pool, count: usize) -> Result<()> {
    let context = Context::new();
    let submit = |_| pool.submit(&context, (), sleep);
    let _calls: Vec<_> = (0..count).map(submit).collect();
    stage.serve(sample)?;
    let busy = pool.stats().busy;
    ensure!(busy == count, "{busy} tasks slept to the end");
    Ok(())
}

pub fn idle_pool(stage: &Stage, Count(workers): Count) -> Result<()> {
    let pool = Pool::new(workers)?;
    pool.call(&Context::new(), (), |_, ()| Ok(()))?;
    stage.serve(sample)
}
