//! The calling thread: what the task costs with nothing to pass.

use crate::work::data::{Place, Task};
use anyhow::Result;

pub struct InPlace;

impl Place for InPlace {
    fn open(_: usize) -> Result<Self> {
        Ok(Self)
    }

    fn call<T: Task>(&self, task: T) -> Result<T::Value> {
        Ok(task.run())
    }
}
