//! What a channel between processes cannot do without, short of encoding its messages.

use super::{Word, nap, wait};
use crate::runner::Stage;
use crate::work::messages::{Messages, far_end};
use anyhow::Result;
use multi_thread::prelude::*;
use std::hint::spin_loop;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

/// More than a sample sends, so a sender never waits for room.
const SLOTS: usize = 1 << 20;

/// A sender takes a lock that names it, so that its death can be mended. Several receivers may
/// race for the head. Each side has a fence before it would look for a sleeper to wake.
#[derive(Default)]
struct Ring {
    lock: Word,
    tail: Word,
    head: Word,
    seen_tail: Word,
    slots: Vec<AtomicU64>,
}

impl Ring {
    fn new() -> Self {
        let slots = Vec::from_iter((0..SLOTS).map(|_| 0.into()));
        Self {
            slots,
            ..Self::default()
        }
    }

    fn send(&self, value: u64) -> Result<()> {
        wait(
            || self.lock.0.compare_exchange(0, 1, Acquire, Relaxed).is_ok(),
            nap,
        );
        let tail = self.tail.0.load(Relaxed);
        self.slots[tail % SLOTS].store(value, Relaxed);
        self.tail.0.store(tail + 1, Release);
        self.lock.0.store(0, Release);
        fence(SeqCst);
        Ok(())
    }

    fn recv(&self) -> Result<u64> {
        let head = self.head.0.load(Acquire);
        if head == self.seen_tail.0.load(Relaxed) {
            // As `Chan` does, it lets a few messages gather before it takes the sender's cache line.
            (0..64).for_each(|_| spin_loop());
            wait(|| self.tail.0.load(Relaxed) > head, nap);
            self.seen_tail.0.store(self.tail.0.load(Acquire), Relaxed);
        }
        let value = self.slots[head % SLOTS].load(Relaxed);
        let claim = self
            .head
            .0
            .compare_exchange(head, head + 1, AcqRel, Relaxed);
        anyhow::ensure!(claim.is_ok(), "there is another receiver");
        fence(SeqCst);
        Ok(value)
    }
}

pub fn pair(stage: &Stage, work: Messages) -> Result<()> {
    // The far end must sleep while other contenders have their turn.
    let ((orders, taken), data) = (std::sync::mpsc::channel(), &Ring::new());
    Threads::new().try_scope(|g| {
        g.spawn(move |_| far_end(|| Ok(taken.recv()?), |message| data.send(message)));
        work.near_end(stage, move |order| Ok(orders.send(order)?), || data.recv())
    })?;
    Ok(())
}
