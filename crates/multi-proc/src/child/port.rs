//! The worker's end of a link. Unlike the parent's, it blocks.

use crate::clock::{self, Moment};
use crate::link::{Bells, Broken, Head, Header, Link, Reader, Tag, Writer};
use std::sync::atomic::Ordering::{Acquire, Relaxed};

/// A long message is published in pieces, so that both sides copy at once.
const PIECE: usize = 64 << 10;
/// While values come faster than this, the parent is woken for several at a time.
const QUIET_NANOS: u64 = 200_000;

pub(crate) struct Port {
    header: &'static Header,
    bells: Bells,
    writer: Writer,
    reader: Reader,
    rang_at: Moment,
}

/// If a task has overwritten the link, the parent can be told nothing more.
fn sound(result: Result<usize, Broken>) -> usize {
    result.unwrap_or_else(|_| std::process::abort())
}

impl Port {
    pub fn new(link: Link, bells: Bells) -> Self {
        let (writer, reader) = link.child_ends();
        let header = Box::leak(Box::new(link)).header();
        Self {
            header,
            bells,
            writer,
            reader,
            rang_at: clock::now(),
        }
    }

    pub fn header(&self) -> &'static Header {
        self.header
    }

    pub fn ring(&self) {
        self.bells.ring(self.header.orders.0.bell.load(Relaxed));
    }

    /// Blocks until `ready`. False if the worker is dismissed first.
    fn wait(&mut self, mut ready: impl FnMut(&mut Self) -> bool) -> bool {
        if ready(self) {
            return true;
        }
        self.reader.publish();
        self.ring();
        let orders = &self.header.orders.0;
        orders
            .changed
            .wait_until(None, || ready(self) || orders.dismissed.load(Relaxed) != 0);
        ready(self)
    }

    fn wait_to_read(&mut self, len: usize) -> bool {
        self.wait(|port| sound(port.reader.available(len)) >= len)
    }

    fn wait_to_write(&mut self, len: usize) {
        if !self.wait(|port| sound(port.writer.room(len)) >= len) {
            super::exit(0);
        }
    }

    pub fn wait_until_judged(&mut self, replies: u64) {
        self.wait(|port| port.header.orders.0.judged.load(Acquire) >= replies);
    }

    /// Claims the next job, and appends its argument to `body`. `None` once dismissed.
    pub fn next_job(&mut self, body: &mut Vec<u8>) -> Option<(Head, Moment)> {
        loop {
            self.wait_to_read(Head::LEN).then_some(())?;
            let head = Head::read(&mut self.reader).unwrap_or_else(|_| std::process::abort());
            // Claimed before it is read, so that an argument which is too much for a worker costs
            // its own job and is not tried again.
            let now = clock::now();
            let claimed = self.header.claim(head.number, now);
            if claimed {
                body.reserve_exact(head.len);
            }
            let mut left = head.len;
            while left > 0 {
                self.wait_to_read(1).then_some(())?;
                let len = sound(self.reader.available(1)).min(left).min(PIECE);
                if claimed {
                    self.reader.append(body, len)
                } else {
                    self.reader.skip(len)
                }
                left -= len;
                if left > 0 {
                    self.reader.publish();
                    self.ring();
                }
            }
            self.reader.publish();
            if claimed {
                return Some((head, now));
            }
        }
    }

    pub fn send(&mut self, tag: Tag, number: u64, mut body: &[u8]) {
        let now = clock::now();
        self.wait_to_write(Head::LEN);
        self.writer.put(
            &Head {
                tag,
                len: body.len(),
                number,
                extra: now,
            }
            .to_bytes(),
        );
        loop {
            let wanted = body.len().min(PIECE);
            let (piece, rest) = body.split_at(sound(self.writer.room(wanted)).min(wanted));
            self.writer.put(piece);
            self.writer.publish();
            body = rest;
            if body.is_empty() {
                break;
            }
            self.ring();
            self.wait_to_write(1);
        }
        let urgent = !matches!(tag, Tag::Value | Tag::Ready);
        if urgent || now - self.rang_at > QUIET_NANOS {
            self.rang_at = now;
            self.ring();
        }
    }
}
