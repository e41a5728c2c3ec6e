//! Senders and receivers that keep a ledger, outside the channel, of what they did.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use multi_proc::{Chan, SendError};
use serde_bytes::ByteBuf;

use crate::child::{Child, eventually};

pub const SENDERS: usize = 3;
const MAX_MESSAGES: usize = 1 << 28;
const SENT: u8 = 1;
const RECEIVED: u8 = 2;

/// Its sender, its number among all messages, and bytes that follow from that number.
pub type Message = (usize, usize, ByteBuf);

#[repr(C)]
struct Ledger {
    numbered: AtomicUsize,
    sent: AtomicUsize,
    received: AtomicUsize,
    marks: [AtomicU8; MAX_MESSAGES],
}

pub struct Traffic {
    pub chan: Chan<Message>,
    ledger: &'static Ledger,
    /// The length of the bytes of each message number.
    len: fn(usize) -> usize,
}

impl Traffic {
    pub fn new(capacity: usize, len: fn(usize) -> usize) -> Self {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_ANON;
        // SAFETY: the mapping is new and never unmapped, and zeros are a valid ledger.
        let ledger = unsafe {
            let start = libc::mmap(
                std::ptr::null_mut(),
                size_of::<Ledger>(),
                access,
                flags,
                -1,
                0,
            );
            assert_ne!(start, libc::MAP_FAILED);
            &*start.cast()
        };
        let chan = Chan::with_capacity(capacity).unwrap();
        Self { chan, ledger, len }
    }

    fn bytes(&self, number: usize) -> Vec<u8> {
        vec![(number % 251) as u8; (self.len)(number)]
    }

    pub fn message(&self, sender: usize) -> Message {
        let number = self.ledger.numbered.fetch_add(1, SeqCst);
        (sender, number, self.bytes(number).into())
    }

    pub fn note_sent(&self, message: &Message) {
        self.ledger.marks[message.1].fetch_or(SENT, SeqCst);
        self.ledger.sent.fetch_add(1, SeqCst);
    }

    /// Sends until the channel is closed.
    pub fn send_all(&self, sender: usize) {
        loop {
            let message = self.message(sender);
            match self.chan.send(&message) {
                Ok(()) => self.note_sent(&message),
                Err(error) => return assert_eq!(error, SendError::Closed),
            }
        }
    }

    pub fn sender(&self, sender: usize) -> Child {
        Child::fork(|| self.send_all(sender))
    }

    pub fn receiver(&self) -> Child {
        Child::fork(|| {
            let mut next = [0; SENDERS];
            for (sender, number, bytes) in &self.chan {
                let before = self.ledger.marks[number].fetch_or(RECEIVED, SeqCst);
                assert!(before & RECEIVED == 0, "message {number} came twice");
                assert!(*bytes == self.bytes(number), "message {number} is torn");
                assert!(number >= next[sender], "message {number} is out of order");
                next[sender] = number + 1;
                self.ledger.received.fetch_add(1, SeqCst);
            }
        })
    }

    /// Waits until calls that began after now have ended, on both sides.
    #[track_caller]
    pub fn expect_progress(&self) {
        let counts = || [&self.ledger.sent, &self.ledger.received].map(|it| it.load(SeqCst));
        let [sent, received] = counts().map(|count| count + SENDERS);
        eventually("messages to flow", || {
            let now = counts();
            now[0] > sent && now[1] > received
        });
    }

    /// Closes the channel, lets `children` drain it, and counts what was sent and never received.
    pub fn finish(&self, children: impl IntoIterator<Item = Child>) -> usize {
        self.chan.close();
        children.into_iter().for_each(Child::join);
        let marks = &self.ledger.marks[..self.ledger.numbered.load(SeqCst)];
        let lost = marks
            .iter()
            .filter(|mark| mark.load(SeqCst) == SENT)
            .count();
        eprintln!("{} messages, {lost} lost", marks.len());
        lost
    }
}
