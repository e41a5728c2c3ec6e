//! ipc-channel, between processes that meet through a one-shot server.

use crate::runner::Stage;
use crate::work::messages::{Message, Messages, Order, far_end};
use anyhow::Result;
use ipc_channel::ipc::{self, IpcOneShotServer, IpcReceiver, IpcSender};
use multi_proc::prelude::*;

type NearEnds<M> = (IpcSender<Order>, IpcReceiver<M>);

pub fn pair<M: Message>(stage: &Stage, work: Messages) -> Result<()> {
    let (server, name) = IpcOneShotServer::<NearEnds<M>>::new()?;
    Processes::new().try_scope(|g| {
        g.spawn(|_| {
            let (order_sender, orders) = ipc::channel::<Order>()?;
            let (data, data_receiver) = ipc::channel::<M>()?;
            IpcSender::connect(name)?.send((order_sender, data_receiver))?;
            far_end(|| Ok(orders.recv()?), |message| Ok(data.send(message)?))
        });
        let (_, (orders, data)) = server.accept()?;
        work.near_end(stage, |order| Ok(orders.send(order)?), || Ok(data.recv()?))
    })?;
    Ok(())
}
