//! Arguments and values, and the places where a task on them can run.

use super::{Count, mix};
use crate::machine::peak_memory;
use crate::runner::{Stage, timed};
use anyhow::{Result, ensure};
use multi_proc::SharedBytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::marker::PhantomData;

/// What can pass to another process and back.
pub trait Wire: Serialize + DeserializeOwned + Send + 'static {}

impl<T: Serialize + DeserializeOwned + Send + 'static> Wire for T {}

/// A function with its argument.
pub trait Task: Wire {
    type Value: Wire;

    fn run(self) -> Self::Value;
}

/// Workers that run tasks.
pub trait Place: Sync + Sized {
    fn open(workers: usize) -> Result<Self>;

    /// Blocks until `task` has run.
    fn call<T: Task>(&self, task: T) -> Result<T::Value>;
}

pub trait Data: Wire + Clone + Sync {
    /// `size` is in bytes, or for a table in rows.
    fn make(size: usize) -> Self;

    /// Reads all of it.
    fn digest(&self) -> u64;
}

/// Never inlined, so that every contender runs the very same instructions.
#[inline(never)]
fn digest_bytes(bytes: &[u8]) -> u64 {
    let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
    words.fold(bytes.len() as u64, u64::wrapping_add)
}

impl Data for Vec<u8> {
    fn make(size: usize) -> Self {
        let block: Self = (0..4099).map(|n| mix(n) as u8).collect();
        let mut bytes = block.repeat(size.div_ceil(block.len()));
        bytes.truncate(size);
        bytes
    }

    fn digest(&self) -> u64 {
        digest_bytes(self)
    }
}

impl Data for ByteBuf {
    fn make(size: usize) -> Self {
        Vec::<u8>::make(size).into()
    }

    fn digest(&self) -> u64 {
        digest_bytes(self)
    }
}

impl Data for SharedBytes {
    fn make(size: usize) -> Self {
        Self::from_slice(&Vec::make(size)).expect("there is memory to share")
    }

    fn digest(&self) -> u64 {
        digest_bytes(self)
    }
}

impl Data for Vec<f64> {
    fn make(size: usize) -> Self {
        (0..size / size_of::<f64>()).map(|n| n as f64).collect()
    }

    fn digest(&self) -> u64 {
        self.iter().map(|n| n.to_bits()).fold(0, u64::wrapping_add)
    }
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Record {
    id: u64,
    count: u32,
    score: f64,
    name: String,
}

impl Data for Vec<Record> {
    fn make(size: usize) -> Self {
        const NAMES: [&str; 4] = ["fir", "walnut", "sycamore", "mountain ash"];
        let record = |id| Record {
            id,
            count: mix(id) as u32 % 10_000,
            score: id as f64 / 7.0,
            name: NAMES[(mix(id) >> 62) as usize].to_owned(),
        };
        (0..size as u64).map(record).collect()
    }

    fn digest(&self) -> u64 {
        let one = |it: &Record| {
            let name: u64 = it.name.bytes().map(u64::from).sum();
            mix(it.id ^ it.score.to_bits()) ^ (u64::from(it.count) + name)
        };
        self.iter().map(one).fold(0, u64::wrapping_add)
    }
}

#[derive(Deserialize, Serialize)]
pub struct Read<D>(pub D);

impl<D: Data> Task for Read<D> {
    type Value = u64;

    fn run(self) -> u64 {
        self.0.digest()
    }
}

#[derive(Deserialize, Serialize)]
struct Make<D>(usize, PhantomData<D>);

impl<D: Data> Task for Make<D> {
    type Value = D;

    fn run(self) -> D {
        D::make(self.0)
    }
}

/// A small struct, as most calls of a service have.
#[derive(Deserialize, Serialize)]
struct Request {
    id: u64,
    count: u32,
    score: f64,
    name: String,
    is_active: bool,
}

impl Task for Request {
    type Value = Self;

    fn run(self) -> Self {
        let id = mix(self.id);
        Self { id, ..self }
    }
}

#[derive(Deserialize, Serialize)]
struct Peak;

impl Task for Peak {
    type Value = u64;

    fn run(self) -> u64 {
        peak_memory().expect("the OS tells a process its peak")
    }
}

/// Times a task that reads its argument through, and drops it. The peak is the worker's.
pub fn argument<P: Place, D: Data>(stage: &Stage, Count(size): Count) -> Result<()> {
    let (place, data) = (P::open(1)?, D::make(size));
    let expected = data.digest();
    stage.serve(|| {
        let task = Read(data.clone());
        let (time, digest) = timed(|| place.call(task))?;
        ensure!(digest == expected, "the task read other data than was sent");
        Ok(time)
    })?;
    stage.set_peak(place.call(Peak)?);
    Ok(())
}

/// Times a task that makes its value. The peak is the worker's.
pub fn value<P: Place, D: Data>(stage: &Stage, Count(size): Count) -> Result<()> {
    let (place, expected) = (P::open(1)?, D::make(size).digest());
    stage.serve(|| {
        let (time, data) = timed(|| place.call(Make::<D>(size, PhantomData)))?;
        ensure!(data.digest() == expected, "other data came than was made");
        Ok(time)
    })?;
    stage.set_peak(place.call(Peak)?);
    Ok(())
}

/// Times calls, one at a time, that each take and return a struct of five fields.
pub fn requests<P: Place>(stage: &Stage, Count(calls): Count) -> Result<()> {
    let place = P::open(1)?;
    let call = |id| {
        let back = place.call(Request {
            id,
            count: 7,
            score: 0.5,
            name: "walnut".to_owned(),
            is_active: true,
        })?;
        ensure!(
            back.id == mix(id) && back.name == "walnut",
            "call {id} is wrong"
        );
        Ok(())
    };
    stage.serve(|| Ok(timed(|| (0..calls as u64).try_for_each(call))?.0))
}
