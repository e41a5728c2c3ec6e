//! rayon, called from outside its pool.

use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::Result;
use multi_core::TaskError;
use rayon::prelude::*;

fn start_pool(work: Tasks) -> Result<()> {
    // 0 leaves the choice to rayon: one thread for each core.
    let threads = work.limit.unwrap_or(0);
    Ok(rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .build_global()?)
}

pub fn scope(stage: &Stage, work: Tasks) -> Result<()> {
    start_pool(work)?;
    let job = &work.job;
    work.serve_slots(stage, |slots| {
        rayon::scope(|s| {
            for (index, slot) in slots.iter_mut().enumerate() {
                s.spawn(move |_| *slot = job.run(index));
            }
        });
        Ok(())
    })
}

pub fn par_iter(stage: &Stage, work: Tasks) -> Result<()> {
    start_pool(work)?;
    let job = work.job;
    work.serve(stage, || {
        let items = (0..work.count).into_par_iter();
        let results = items.map(move |index| Ok::<_, TaskError>(job.run(index)));
        Ok(results.collect())
    })
}

/// It keeps no order, so each value goes into its own slot.
pub fn par_bridge(stage: &Stage, work: Tasks) -> Result<()> {
    start_pool(work)?;
    work.serve_slots(stage, |slots| {
        let items = slots.iter_mut().enumerate().par_bridge();
        items.for_each(|(index, slot)| *slot = work.job.run(index));
        Ok(())
    })
}
