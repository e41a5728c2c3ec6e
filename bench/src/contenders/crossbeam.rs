//! crossbeam-channel, between threads.

use crate::runner::Stage;
use crate::work::Count;
use crate::work::crowd::{self, Queue};
use crate::work::messages::{Messages, far_end};
use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded};
use multi_thread::prelude::*;

/// Its slots take 16 bytes each, so this is as much memory as a `Chan` has.
const CAPACITY: usize = 1 << 20;

struct Channel(Sender<u64>, Receiver<u64>);

impl Queue for Channel {
    fn open() -> Result<Self> {
        let (sender, receiver) = bounded(CAPACITY);
        Ok(Self(sender, receiver))
    }

    fn put(&self, value: u64) -> Result<()> {
        Ok(self.0.send(value)?)
    }

    fn take(&self) -> Result<u64> {
        Ok(self.1.recv()?)
    }
}

pub fn pair(stage: &Stage, work: Messages) -> Result<()> {
    let (orders, data) = (Channel::open()?, Channel::open()?);
    Threads::new().try_scope(|g| {
        g.spawn(|_| far_end(|| orders.take(), |message| data.put(message)));
        work.near_end(stage, |order| orders.put(order), || data.take())
    })?;
    Ok(())
}

pub fn crowd(stage: &Stage, work: Count) -> Result<()> {
    crowd::serve::<Channel>(stage, Threads::new(), work)
}
