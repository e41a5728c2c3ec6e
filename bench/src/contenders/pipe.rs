//! A pipe between processes: raw bytes, one write for each message, and buffered reads.

use crate::runner::Stage;
use crate::work::messages::{Message, Messages, Order, far_end};
use anyhow::Result;
use multi_proc::prelude::*;
use std::io::{self, BufReader};

/// All that a pipe holds.
const BUFFER: usize = 64 << 10;

pub fn pair<M: Message>(stage: &Stage, work: Messages) -> Result<()> {
    let (orders_out, orders_in) = io::pipe()?;
    let (data_out, data_in) = io::pipe()?;
    let mut data_out = BufReader::with_capacity(BUFFER, data_out);
    Processes::new().try_scope(|g| {
        g.spawn(|_| {
            far_end(
                || Order::read_from(&orders_out),
                |message: M| message.write_to(&data_in),
            )
        });
        work.near_end(
            stage,
            |order| order.write_to(&orders_in),
            || M::read_from(&mut data_out),
        )
    })?;
    Ok(())
}
