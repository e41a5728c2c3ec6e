//! procspawn's pool, with its default features.

use crate::work::data::{Place, Task};
use anyhow::Result;

pub struct Procspawn(procspawn::Pool);

impl Place for Procspawn {
    fn open(workers: usize) -> Result<Self> {
        Ok(Self(procspawn::Pool::new(workers)?))
    }

    fn call<T: Task>(&self, task: T) -> Result<T::Value> {
        Ok(self.0.spawn(task, T::run).join()?)
    }
}

impl Drop for Procspawn {
    fn drop(&mut self) {
        self.0.kill();
    }
}
