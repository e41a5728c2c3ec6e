//! A pool in its sandbox, and bubblewrap.

use super::pool::{run, serve_calls, serve_map};
use crate::machine::parallelism;
use crate::runner::Stage;
use crate::work::Tasks;
use anyhow::{Result, ensure};
use multi_core::Context;
use multi_proc::{Pool, PoolBuilder, Sandbox};
use std::process::Command;

fn builder(is_confined: bool) -> PoolBuilder {
    let plain = Pool::builder().workers(parallelism());
    match is_confined {
        true => plain.sandbox(Sandbox::new()),
        false => plain,
    }
}

pub fn call(stage: &Stage, work: Tasks) -> Result<()> {
    serve_calls(stage, &builder(true).build()?, work)
}

pub fn map(stage: &Stage, work: Tasks) -> Result<()> {
    serve_map(stage, &builder(true).build()?, work)
}

/// A worker's start, one call and its end.
pub fn start<const IS_CONFINED: bool>(stage: &Stage, work: Tasks) -> Result<()> {
    let call = |index| {
        let pool = builder(IS_CONFINED).workers(1).build()?;
        Ok(pool.call(&Context::new(), (work.job, index), run)?)
    };
    work.serve(stage, || (0..work.count).map(call).collect())
}

pub fn fork_each_call<const IS_CONFINED: bool>(stage: &Stage, work: Tasks) -> Result<()> {
    serve_calls(stage, &builder(IS_CONFINED).fork_each_call().build()?, work)
}

/// It does an empty task with `expr`, which starts more quickly than a copy of the benchmark would.
pub fn bubblewrap(stage: &Stage, work: Tasks) -> Result<()> {
    let call = |index: usize| -> Result<u64> {
        let output = Command::new("bwrap")
            .args(["--unshare-all", "--die-with-parent", "--ro-bind", "/", "/"])
            .args(["expr", &index.to_string(), "+", "1"])
            .output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "bwrap has failed: {errors}");
        Ok(str::from_utf8(&output.stdout)?.trim().parse()?)
    };
    work.serve(stage, || (0..work.count).map(call).collect())
}
