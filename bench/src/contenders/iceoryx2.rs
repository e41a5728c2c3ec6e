//! iceoryx2's publish and subscribe, for numbers. Its receiver cannot block, so it spins.

use crate::runner::Stage;
use crate::work::messages::{Messages, far_end};
use anyhow::{Result, ensure};
use iceoryx2::port::publisher::Publisher;
use iceoryx2::port::subscriber::Subscriber;
use iceoryx2::prelude::{
    BackpressureStrategy, LogLevel, Node, NodeBuilder, SignalHandlingMode, ipc, set_log_level,
};
use multi_proc::prelude::*;
use std::time::Duration;
use std::{process, thread};

/// How many messages may be on their way.
const BUFFER: usize = 4096;

struct End {
    sender: Publisher<ipc::Service, u64, ()>,
    receiver: Subscriber<ipc::Service, u64, ()>,
    _node: Node<ipc::Service>,
}

impl End {
    fn open(to: &str, from: &str) -> Result<Self> {
        let builder = NodeBuilder::new().signal_handling_mode(SignalHandlingMode::Disabled);
        let node = builder.create::<ipc::Service>()?;
        let service = |name: &str| {
            let service = node
                .service_builder(&name.try_into()?)
                .publish_subscribe::<u64>();
            let service = service
                .enable_safe_overflow(false)
                .subscriber_max_buffer_size(BUFFER);
            anyhow::Ok(service.open_or_create()?)
        };
        let (to, from) = (service(to)?, service(from)?);
        let sender = to.publisher_builder();
        Ok(Self {
            sender: sender
                .backpressure_strategy(BackpressureStrategy::RetryUntilDelivered)
                .create()?,
            receiver: from.subscriber_builder().create()?,
            _node: node,
        })
    }

    fn send(&self, message: u64) -> Result<()> {
        ensure!(
            self.sender.send_copy(message)? == 1,
            "nobody has subscribed"
        );
        Ok(())
    }

    /// It naps after a while, or it would take a core from the other contenders' turns.
    fn recv(&self) -> Result<u64> {
        let mut tries = 0_u32;
        loop {
            if let Some(sample) = self.receiver.receive()? {
                return Ok(*sample);
            }
            tries = tries.saturating_add(1);
            if tries > 10_000 {
                thread::sleep(Duration::from_micros(50));
            }
        }
    }
}

pub fn pair(stage: &Stage, work: Messages) -> Result<()> {
    set_log_level(LogLevel::Error);
    let [orders, data] = ["orders", "data"].map(|it| format!("multi-bench/{}/{it}", process::id()));
    let ready = Chan::<()>::new()?;
    Processes::new().try_scope(|g| {
        g.spawn(|_| {
            let end = End::open(&data, &orders)?;
            ready.send(&())?;
            far_end(|| end.recv(), |message| end.send(message))
        });
        ready.recv_until(&g.done())?;
        let end = End::open(&orders, &data)?;
        work.near_end(stage, |order| end.send(order), || end.recv())
    })?;
    Ok(())
}
