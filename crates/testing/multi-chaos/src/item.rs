//! A task's script, and the bytes that can be checked without a copy.

use crate::board::{Board, Shared};
use crate::parcel::Parcel;
use crate::{descendant, seats};
use anyhow::bail;
use fastrand::Rng;
use multi_proc::Context;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::time::{Duration, Instant};
use std::{hint, panic, thread};

/// Bytes that follow from a key, so that a torn or misplaced value shows.
#[derive(Debug, Serialize, Deserialize)]
pub struct Payload {
    pub key: u64,
    pub bytes: ByteBuf,
    /// The length again. It follows the bytes, so that a sender still has work to do after them.
    len: usize,
    pub parcel: Option<Box<Parcel>>,
}

impl Payload {
    pub fn new(key: u64, len: usize) -> Self {
        let mut bytes = ByteBuf::from(vec![0; len]);
        Rng::with_seed(key).fill(&mut bytes);
        Self {
            key,
            bytes,
            len,
            parcel: None,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.len == self.bytes.len()
            && self.bytes == Self::new(self.key, self.len).bytes
            && self.parcel.as_ref().is_none_or(|it| it.is_whole(self.key))
    }
}

/// How a task ends, if it is left alone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum End {
    Value,
    Error,
    Panic,
    Signal(i32),
    Exit(i32),
    /// It waits for its context.
    Wait,
    /// It never looks at its context.
    Hang,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Item {
    /// Its cell on the board.
    pub cell: usize,
    pub key: u64,
    /// The length of its value.
    pub len: usize,
    pub micros: u64,
    pub end: End,
}

impl Item {
    /// A random item that takes up to `micros`, and misbehaves once in `odds`. Only one that
    /// something `will_stop` may go on for ever.
    pub fn random(rng: &mut Rng, cell: usize, micros: u64, odds: u32, will_stop: bool) -> Self {
        let end = match (rng.u32(..odds), rng.u8(..if will_stop { 8 } else { 6 })) {
            (1.., _) => End::Value,
            (_, 0) => End::Error,
            (_, 1) => End::Panic,
            (_, 2) => End::Signal(libc::SIGSEGV),
            (_, 3) => End::Signal(libc::SIGABRT),
            (_, 4) => End::Exit(0),
            (_, 5) => End::Exit(3),
            (_, 6) => End::Wait,
            _ => End::Hang,
        };
        // The longest do not fit in a worker's link, so they can be cut off half way.
        let longest = if rng.u32(..odds) == 0 { 600_000 } else { 64 };
        Self {
            cell,
            key: rng.u64(..),
            len: rng.usize(..longest),
            micros: rng.u64(..=micros),
            end,
        }
    }

    /// The text of its error or panic.
    pub fn complaint(&self) -> String {
        format!("item {:x} gives up", self.key)
    }

    pub fn has_descendant(&self) -> bool {
        descendant::is_started_by(self.key, self.micros)
    }

    pub fn run(self, ctx: &Context) -> anyhow::Result<Payload> {
        let shared @ Shared { board, .. } = Shared::inherited()?;
        board.mark(self.cell, seats::worker());
        seats::expose(board);
        let has_descendant =
            self.has_descendant() && descendant::start(shared, self.cell, self.key);
        let _returning = has_descendant.then(|| {
            board.totals.children.add(1);
            Returning(board, self.cell)
        });
        let (began, time) = (Instant::now(), Duration::from_micros(self.micros));
        match self.micros {
            0 => {}
            1..50 => {
                while began.elapsed() < time {
                    hint::spin_loop();
                }
            }
            _ if self.key.is_multiple_of(4) => ctx.sleep(time)?,
            _ => thread::sleep(time),
        }
        match self.end {
            End::Value => return Ok(Payload::new(self.key, self.len)),
            End::Error => bail!(self.complaint()),
            // Unlike `panic!`, this prints nothing.
            End::Panic => panic::resume_unwind(Box::new(self.complaint())),
            // SAFETY: the calls take no pointer, and install no handler.
            End::Signal(signal) => unsafe {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            },
            End::Exit(code) => std::process::exit(code),
            End::Wait => ctx.sleep(Duration::MAX)?,
            End::Hang => thread::sleep(Duration::MAX),
        }
        bail!("it has outlived its end, {:?}", self.end)
    }
}

/// Notes that a task with a descendant has come to its end.
struct Returning(&'static Board, usize);

impl Drop for Returning {
    fn drop(&mut self) {
        self.0.leave_descendant(self.1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_cut_or_misnamed_payload_is_not_whole() {
        let changes: [fn(&mut Payload); 3] = [
            |it| it.bytes[99] ^= 1,
            |it| it.bytes.truncate(96),
            |it| it.key += 1,
        ];
        for change in changes {
            let mut payload = Payload::new(7, 100);
            assert!(payload.is_whole());
            change(&mut payload);
            assert!(!payload.is_whole());
        }
    }
}
