//! tokio's threads for blocking work.

use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::Result;
use tokio::runtime::Runtime;
use tokio::task;

pub fn spawn_blocking(stage: &Stage, work: Tasks) -> Result<()> {
    let runtime = Runtime::new()?;
    let job = work.job;
    work.serve(stage, || {
        runtime.block_on(async {
            let handles: Vec<_> = (0..work.count)
                .map(|index| task::spawn_blocking(move || job.run(index)))
                .collect();
            let mut values = Vec::with_capacity(work.count);
            for handle in handles {
                values.push(handle.await?);
            }
            Ok(values)
        })
    })
}
