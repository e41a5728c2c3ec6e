//! `Chan`, with its other ends on the backend `B`.

use crate::runner::Stage;
use crate::work::Count;
use crate::work::crowd::{self, Queue};
use crate::work::messages::{Message, Messages, Order, far_end};
use anyhow::Result;
use multi_core::{Backend, Group};
use multi_proc::Chan;

pub fn pair<B: Backend<()> + Default, M: Message>(stage: &Stage, work: Messages) -> Result<()> {
    let (orders, data) = (Chan::<Order>::new()?, Chan::<M>::new()?);
    B::default().try_scope(|g| {
        g.spawn(|_| far_end(|| Ok(orders.recv()?), |message| Ok(data.send(&message)?)));
        work.near_end(stage, |order| Ok(orders.send(&order)?), || Ok(data.recv()?))
    })?;
    Ok(())
}

pub fn crowd<B: Backend<()> + Default>(stage: &Stage, work: Count) -> Result<()> {
    crowd::serve::<Chan<u64>>(stage, B::default(), work)
}

impl Queue for Chan<u64> {
    fn open() -> Result<Self> {
        Ok(Self::new()?)
    }

    fn put(&self, value: u64) -> Result<()> {
        Ok(self.send(&value)?)
    }

    fn take(&self) -> Result<u64> {
        Ok(self.recv()?)
    }
}
