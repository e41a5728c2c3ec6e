//! `Threads`, `Pthreads` and `Processes`.

use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::Result;
use multi_core::{Backend, Configure, Group};

fn configured<B: Configure + Default>(work: Tasks) -> B {
    match work.limit {
        Some(limit) => B::default().limit(limit),
        None => B::default(),
    }
}

/// Tasks that return their values.
pub fn values<B: Backend<u64> + Default>(stage: &Stage, work: Tasks) -> Result<()> {
    let job = work.job;
    work.serve(stage, || {
        Ok(configured::<B>(work).scope(|g| {
            for index in 0..work.count {
                g.spawn(move |_| Ok(job.run(index)));
            }
        })?)
    })
}

/// Tasks that write their values into slots, as the other scopes' tasks must.
pub fn slots<B: Backend<()> + Default>(stage: &Stage, work: Tasks) -> Result<()> {
    let job = &work.job;
    work.serve_slots(stage, |slots| {
        configured::<B>(work).scope(|g| {
            for (index, slot) in slots.iter_mut().enumerate() {
                g.spawn(move |_| {
                    *slot = job.run(index);
                    Ok(())
                });
            }
        })?;
        Ok(())
    })
}

pub fn map<B: Backend<u64> + Default>(stage: &Stage, work: Tasks) -> Result<()> {
    let job = work.job;
    work.serve(stage, || {
        Ok(configured::<B>(work).map(0..work.count, move |_, index| Ok(job.run(index))))
    })
}

pub fn stream<B: Backend<u64> + Default>(stage: &Stage, work: Tasks) -> Result<()> {
    let run = move |_: &_, index| Ok(work.job.run(index));
    work.serve(stage, || {
        Ok(configured::<B>(work).stream(0..work.count, run, |done| {
            done.map(|it| it.result).collect()
        }))
    })
}
