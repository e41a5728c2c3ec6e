//! The same work on a pool or in a group that is larger, or busy with other work.

use super::pool::serve_map;
use super::waiting::spawn_sleepers;
use crate::machine::{cpu_time, parallelism};
use crate::runner::Stage;
use crate::work::{Count, Tasks, mix};
use anyhow::{Result, ensure};
use multi_proc::prelude::*;
use std::time::Duration;
use std::{iter, thread};

/// The CPU time that all threads of this process use during `work`. Children do not count.
fn cpu_time_of(work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    let before = cpu_time(libc::CLOCK_PROCESS_CPUTIME_ID)?;
    work()?;
    Ok(cpu_time(libc::CLOCK_PROCESS_CPUTIME_ID)? - before)
}

fn sleep(context: &Context, time: Duration) -> Result<()> {
    Ok(context.sleep(time)?)
}

/// The parent's CPU time for a map that keeps every worker busy.
///
/// The items sleep longer on a larger pool, so that about 4,000 end each second at any size. Their
/// times differ, or they would end together and the parent would handle many in one step.
pub fn pool_of<const WORKERS: usize>(stage: &Stage, Count(count): Count) -> Result<()> {
    let (pool, context) = (Pool::new(WORKERS)?, Context::new());
    let mean = Duration::from_micros(250) * WORKERS as u32;
    let time_of = |index: usize| {
        let percent = 50 + mix(index as u64) % 100;
        mean * percent as u32 / 100
    };
    stage.serve(|| {
        cpu_time_of(|| {
            let results = pool.map(&context, (0..count).map(time_of), sleep);
            Ok(results.into_iter().collect::<Result<(), _>>()?)
        })
    })
}

/// The parent's CPU time for empty tasks, one at a time, in a group whose other tasks sleep.
pub fn group_of<const LIVE: usize>(stage: &Stage, Count(count): Count) -> Result<()> {
    let group = Processes::new().group();
    spawn_sleepers(&group, LIVE)?;
    stage.serve(|| {
        cpu_time_of(|| {
            for _ in 0..count {
                group.spawn(|_| Ok(()));
                let outcome = group.completed().next().expect("a task is running");
                outcome.result?;
            }
            Ok(())
        })
    })?;
    group.context().cancel();
    let cancelled = group.wait().map_or_else(|errors| errors.cancelled(), |_| 0);
    ensure!(cancelled == LIVE, "{cancelled} tasks slept to the end");
    Ok(())
}

/// Times a map while another thread runs an endless map of 100 ms items on the same pool.
pub fn beside_slow_map(stage: &Stage, work: Tasks) -> Result<()> {
    let (pool, slow) = (Pool::new(parallelism())?, Context::new());
    thread::scope(|scope| {
        scope.spawn(|| {
            let items = iter::repeat(Duration::from_millis(100));
            let items = items.take_while(|_| !slow.is_cancelled());
            pool.map_each(&slow, items, sleep, drop);
        });
        // The pause lets the slow map take every worker back before each sample.
        let idle = Duration::from_millis(200);
        let served = serve_map(stage, &pool, Tasks { idle, ..work });
        slow.cancel();
        served
    })
}
