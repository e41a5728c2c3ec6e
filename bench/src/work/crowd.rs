//! Four senders and four receivers on one queue.

use super::{Count, mix};
use crate::runner::{Stage, timed};
use anyhow::{Result, ensure};
use multi_core::{Backend, Group};

const PAIRS: usize = 4;
const STOP: u64 = 0;

/// A many-to-many queue of numbers.
pub trait Queue: Sync + Sized {
    fn open() -> Result<Self>;
    fn put(&self, value: u64) -> Result<()>;
    fn take(&self) -> Result<u64>;

    fn sum_of_next(&self, count: u64) -> Result<u64> {
        (0..count).try_fold(0_u64, |sum, _| Ok(sum.wrapping_add(self.take()?)))
    }
}

/// Times `count` messages, whose senders and receivers run on `backend` and outlast the samples.
pub fn serve<Q: Queue>(
    stage: &Stage,
    backend: impl Backend<()>,
    Count(count): Count,
) -> Result<()> {
    let share = (count / PAIRS) as u64;
    let (data, sums) = (&Q::open()?, &Q::open()?);
    let orders = (0..2 * PAIRS)
        .map(|_| Q::open())
        .collect::<Result<Vec<_>>>()?;
    let expected = (0..PAIRS as u64 * share)
        .map(mix)
        .fold(0, u64::wrapping_add);
    backend.try_scope(|g| {
        let (senders, receivers) = orders.split_at(PAIRS);
        for (sender, orders) in (0..).zip(senders) {
            g.spawn(move |_| {
                while orders.take()? != STOP {
                    (0..share).try_for_each(|n| data.put(mix(sender * share + n)))?;
                }
                Ok(())
            });
        }
        // A receiver waits for its next order, or it would eat into the shares of slower ones.
        for orders in receivers {
            g.spawn(move |_| {
                while orders.take()? != STOP {
                    sums.put(data.sum_of_next(share)?)?;
                }
                Ok(())
            });
        }
        let order_all = |order| orders.iter().try_for_each(|orders| orders.put(order));
        stage.serve(|| {
            let (time, sum) = timed(|| {
                order_all(share)?;
                sums.sum_of_next(PAIRS as u64)
            })?;
            ensure!(sum == expected, "what was received is not what was sent");
            Ok(time)
        })?;
        order_all(STOP)
    })?;
    Ok(())
}
