//! The parts of a pool's arguments and values that pass as descriptors.

use fastrand::Rng;
use multi_proc::{Chan, Descriptor, SharedBytes};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;

/// One of each kind.
#[derive(Debug, Serialize, Deserialize)]
pub struct Parcel {
    bytes: SharedBytes,
    pipe: Descriptor,
    chan: Chan<u64>,
    /// It comes last, so that decoding fails with the others already made.
    spoilt: Spoilt,
}

/// If it is true, it does not decode.
#[derive(Debug, Serialize, Deserialize)]
#[serde(try_from = "bool")]
struct Spoilt(bool);

impl TryFrom<bool> for Spoilt {
    type Error = &'static str;

    fn try_from(spoilt: bool) -> Result<Self, Self::Error> {
        if spoilt { Err(SPOILT) } else { Ok(Self(false)) }
    }
}

pub const SPOILT: &str = "the parcel is spoilt";

/// Whether the item with this key has a parcel each way.
pub fn is_sent(key: u64) -> bool {
    key % 16 == 1
}

/// Whether the one in its value is spoilt.
pub fn is_spoilt(key: u64) -> bool {
    key % 64 == 1
}

fn bytes(key: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(key);
    let mut bytes = vec![0; rng.usize(..20_000)];
    rng.fill(&mut bytes);
    bytes
}

impl Parcel {
    /// It fails while descriptors are refused.
    pub fn new(key: u64, spoilt: bool) -> anyhow::Result<Box<Self>> {
        let (reader, mut writer) = io::pipe()?;
        writer.write_all(b"open")?;
        Ok(Box::new(Self {
            bytes: SharedBytes::from_slice(&bytes(key))?,
            pipe: OwnedFd::from(reader).into(),
            chan: Chan::sendable(64)?,
            spoilt: Spoilt(spoilt),
        }))
    }

    pub fn is_whole(&self, key: u64) -> bool {
        // Under a refusal there may be no descriptor for the copy.
        let pipe = self.pipe.as_fd().try_clone_to_owned().map(File::from);
        let is_pipe = |it: File| it.metadata().is_ok_and(|it| it.file_type().is_fifo());
        *self.bytes == bytes(key)[..] && pipe.ok().is_none_or(is_pipe)
    }
}
