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
