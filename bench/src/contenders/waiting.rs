//! Parents whose children do nothing. A sample is the CPU time that watching them takes in a second.

use crate::runner::Stage;
use crate::work::Count;
use anyhow::{Result, ensure};
use multi_proc::prelude::*;
use std::time::{Duration, Instant};
use std::{io, thread};

fn cpu_time(clock: libc::clockid_t) -> io::Result<Duration> {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer is to a live `timespec`.
    match unsafe { libc::clock_gettime(clock, &mut time) } {
        0 => Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32)),
        _ => Err(io::Error::last_os_error()),
    }
}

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

pub fn children(stage: &Stage, Count(count): Count) -> Result<()> {
    let started = Chan::<()>::new()?;
    let group = Processes::new().group();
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
