//! `std::thread::scope`.

use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::Result;
use std::thread;

pub fn scope(stage: &Stage, work: Tasks) -> Result<()> {
    let job = &work.job;
    work.serve_slots(stage, |slots| {
        thread::scope(|s| {
            for (index, slot) in slots.iter_mut().enumerate() {
                s.spawn(move || *slot = job.run(index));
            }
        });
        Ok(())
    })
}

/// Two threads, each with half of the tasks.
pub fn halves(stage: &Stage, work: Tasks) -> Result<()> {
    let run = |first: usize, slots: &mut [u64]| {
        for (index, slot) in (first..).zip(slots) {
            *slot = work.job.run(index);
        }
    };
    work.serve_slots(stage, |slots| {
        let (front, back) = slots.split_at_mut(work.count / 2);
        thread::scope(|s| {
            s.spawn(|| run(0, front));
            s.spawn(|| run(work.count / 2, back));
        });
        Ok(())
    })
}
