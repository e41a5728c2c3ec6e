//! `Pool`, with its default options.

use crate::work::data::{Place, Task};
use anyhow::Result;
use multi_proc::{Context, Pool};

impl Place for Pool {
    fn open(workers: usize) -> Result<Self> {
        Ok(Self::new(workers)?)
    }

    fn call<T: Task>(&self, task: T) -> Result<T::Value> {
        Ok(self.call(&Context::new(), task, |_, task: T| Ok(task.run()))?)
    }
}
