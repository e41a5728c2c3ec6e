//! Messages from a far end to the near one, which holds the clock.
//!
//! The near end orders a number of messages and receives them. One large order times the flow one
//! way; many orders for a single message time round trips.

use super::{Work, mix};
use crate::runner::{Stage, timed};
use anyhow::{Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::io::{Read, Write};
use std::sync::LazyLock;

/// A count of messages, inverted so that no codec can make it shorter than 8 bytes.
pub type Order = u64;

/// An order for no messages ends the far end.
const STOP: Order = !0;

#[derive(Clone, Copy)]
pub enum Messages {
    OneWay(usize),
    RoundTrips(usize),
}

impl Work for Messages {
    fn items(self) -> usize {
        let (Self::OneWay(count) | Self::RoundTrips(count)) = self;
        count
    }

    fn resized(self, count: usize) -> Self {
        match self {
            Self::OneWay(_) => Self::OneWay(count),
            Self::RoundTrips(_) => Self::RoundTrips(count),
        }
    }
}

impl Messages {
    pub fn near_end<M: Message>(
        self,
        stage: &Stage,
        mut order: impl FnMut(Order) -> Result<()>,
        mut recv: impl FnMut() -> Result<M>,
    ) -> Result<()> {
        let (orders, each) = match self {
            Self::OneWay(count) => (1, count as u64),
            Self::RoundTrips(count) => (count, 1),
        };
        let mut next = 0;
        stage.serve(|| {
            // The first sample is a warm-up, so it can afford to look at every byte.
            let thorough = next == 0;
            let (time, ()) = timed(|| {
                for _ in 0..orders {
                    order(!each)?;
                    for _ in 0..each {
                        ensure!(recv()?.is_nth(next, thorough), "message {next} is wrong");
                        next += 1;
                    }
                }
                Ok(())
            })?;
            Ok(time)
        })?;
        order(STOP)
    }
}

pub fn far_end<M: Message>(
    mut order: impl FnMut() -> Result<Order>,
    mut send: impl FnMut(M) -> Result<()>,
) -> Result<()> {
    let mut next = 0;
    while let count @ 1.. = !order()? {
        for _ in 0..count {
            send(M::nth(next))?;
            next += 1;
        }
    }
    Ok(())
}

/// One of a known series, which the far end can make without allocating or copying.
pub trait Message: Serialize + DeserializeOwned + Send + 'static {
    fn nth(n: u64) -> Self;
    fn is_nth(&self, n: u64, thorough: bool) -> bool;
    fn write_to(&self, out: impl Write) -> Result<()>;
    fn read_from(input: impl Read) -> Result<Self>;
}

impl Message for u64 {
    fn nth(n: u64) -> Self {
        mix(n)
    }

    fn is_nth(&self, n: u64, _: bool) -> bool {
        *self == mix(n)
    }

    fn write_to(&self, mut out: impl Write) -> Result<()> {
        Ok(out.write_all(&self.to_ne_bytes())?)
    }

    fn read_from(mut input: impl Read) -> Result<Self> {
        let mut bytes = [0; 8];
        input.read_exact(&mut bytes)?;
        Ok(Self::from_ne_bytes(bytes))
    }
}

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// `LEN` bytes, at most [`MIB`]: borrowed when sent, and owned when received.
#[derive(Deserialize, Serialize)]
pub struct Blob<const LEN: usize>(
    #[serde(serialize_with = "serde_bytes::serialize", deserialize_with = "owned")]
    Cow<'static, [u8]>,
);

fn owned<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Cow<'static, [u8]>, D::Error> {
    serde_bytes::deserialize(from).map(Cow::Owned)
}

impl<const LEN: usize> Message for Blob<LEN> {
    fn nth(n: u64) -> Self {
        const STARTS: usize = 4093;
        static NOISE: LazyLock<Vec<u8>> =
            LazyLock::new(|| (0..MIB + STARTS).map(|at| mix(at as u64) as u8).collect());
        Self(Cow::Borrowed(&NOISE[n as usize % STARTS..][..LEN]))
    }

    /// Comparing every byte would take as long as sending it, and hide what is being timed.
    fn is_nth(&self, n: u64, thorough: bool) -> bool {
        let (got, want) = (&*self.0, &*Self::nth(n).0);
        if thorough {
            return got == want;
        }
        got.len() == LEN && got[..8] == want[..8] && got[LEN - 8..] == want[LEN - 8..]
    }

    fn write_to(&self, mut out: impl Write) -> Result<()> {
        Ok(out.write_all(&self.0)?)
    }

    fn read_from(input: impl Read) -> Result<Self> {
        let mut bytes = Vec::with_capacity(LEN);
        input.take(LEN as u64).read_to_end(&mut bytes)?;
        Ok(Self(Cow::Owned(bytes)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blob_that_is_out_of_turn_cut_short_or_damaged_is_noticed() {
        let mut blob = Blob::<KIB>::nth(5);
        for thorough in [false, true] {
            assert!(blob.is_nth(5, thorough));
            assert!(!blob.is_nth(6, thorough));
            assert!(!Blob::<KIB>(blob.0[..100].to_vec().into()).is_nth(5, thorough));
        }
        blob.0.to_mut()[500] ^= 1;
        assert!(!blob.is_nth(5, true));
    }
}
