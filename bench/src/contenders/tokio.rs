//! tokio: its threads for blocking work, and its executor.

use super::hearing;
use super::service;
use crate::runner::Stage;
use crate::work::{Count, Tasks};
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

/// The same with a pool's calls.
pub fn submit(stage: &Stage, work: Tasks) -> Result<()> {
    let (pool, runtime) = (service::pool_for(work)?, Runtime::new()?);
    work.serve(stage, || {
        runtime.block_on(async {
            let mut values = Vec::with_capacity(work.count);
            for call in service::submit_all(&pool, work) {
                values.push(call.await?);
            }
            Ok(values)
        })
    })
}

pub fn replies(stage: &Stage, Count(count): Count) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    hearing::serve_replies(stage, count, |mut replies| {
        runtime.block_on(runtime.spawn(async move {
            let mut read = 0;
            while let Some(reply) = replies.recv().await {
                read = hearing::count_reply(read, reply)?;
            }
            Ok(read)
        }))?
    })
}
