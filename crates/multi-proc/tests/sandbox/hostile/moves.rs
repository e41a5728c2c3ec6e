//! What a worker that has been taken over does, chosen by a seed.

use super::link::{LOG, OwnLink, REPLIES, encoded, frame};
use crate::attempts::sys;
use crate::support::hang;
use crate::ways::checked;
use fastrand::Rng;
use multi_link::{Head, Header, Link, Tag, relay};
use multi_proc::{Descriptor, SharedBytes};
use serde::{Deserialize, Serialize};
use std::io::{self, Write};
use std::os::fd::{OwnedFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{process, thread};

#[rustfmt::skip]
const TAGS: [Tag; 20] = [
    Tag::Ready, Tag::Confined, Tag::Refused, Tag::Leaving, Tag::Fetch, Tag::FetchDirectory,
    Tag::FetchPipes, Tag::Part, Tag::Bulk, Tag::Withdrawn, Tag::Reply, Tag::Log, Tag::Value,
    Tag::Error, Tag::LateError, Tag::Failure, Tag::Killed, Tag::KilledLate, Tag::Skipped,
    Tag::Descriptors,
];

/// What its caller expects, which has one of each thing that a value can bring.
#[derive(Debug, Serialize, Deserialize)]
pub enum Value {
    Plain(String, Vec<u32>),
    Bytes(Vec<SharedBytes>),
    File(Descriptor),
}

pub const LEN: usize = 1 << 16;

struct Player {
    rng: Rng,
    link: OwnLink,
    job: u64,
    /// A value with one `SharedBytes`.
    with_bytes: Vec<u8>,
}

const MOVES: [fn(&mut Player); 12] = [
    Player::scribble,
    Player::scribble_on_header,
    Player::fill_everything,
    Player::send_frame,
    Player::send_frame,
    Player::send_frame,
    Player::send_long_head,
    Player::send_record,
    Player::send_unasked_descriptors,
    Player::pass_and_shrink,
    Player::flood,
    Player::disturb_descriptors,
];

/// Makes a few moves, and then ends in one of the ways that a task can.
pub fn play(seed: u64) -> anyhow::Result<Value> {
    let link = OwnLink::find();
    let mut player = Player {
        rng: Rng::with_seed(seed),
        job: link.job(),
        with_bytes: encoded(&Value::Bytes(vec![SharedBytes::build(LEN, |_| ())?])),
        link,
    };
    for _ in 0..player.rng.usize(1..6) {
        player.make_a_move();
    }
    match player.rng.u8(..8) {
        0 => process::abort(),
        1 => hang(),
        2 => loop {
            player.make_a_move();
        },
        3 => {
            player.link.undo_claim();
            process::exit(0)
        }
        // It goes on while the worker has other calls, or none.
        4 => drop(thread::spawn(move || {
            (0..50).for_each(|_| player.make_a_move())
        })),
        _ => {}
    }
    Ok(Value::Plain("sound".into(), vec![1]))
}

impl Player {
    fn make_a_move(&mut self) {
        MOVES[self.rng.usize(..MOVES.len())](self);
    }

    /// A number at random, or one that the parent might believe in place of `old`.
    fn number(&mut self, old: u64) -> u64 {
        let near = self.rng.u64(..64).wrapping_sub(32);
        match self.rng.u8(..7) {
            0 => self.rng.u64(..),
            1 => old.wrapping_add(near),
            2 => self.job.wrapping_add(near / 16),
            3 => old ^ 1 << self.rng.u32(..64),
            4 => (1_u64 << self.rng.u32(..64)).wrapping_add(near),
            5 => near,
            _ => 0,
        }
    }

    fn change(&mut self, address: usize) {
        let new = self.number(self.link.word(address).load(SeqCst));
        self.link.word(address).store(new, SeqCst);
    }

    fn scribble(&mut self) {
        let range = self.rng.choice(&self.link.shared).unwrap().clone();
        // The words that matter most lie at the start of each part.
        let span = range.len().min(1 << self.rng.u32(8..21));
        for _ in 0..self.rng.usize(1..2000) {
            let address = range.start + self.rng.usize(..span);
            self.change(address);
        }
    }

    fn scribble_on_header(&mut self) {
        let record = size_of::<Header>() + (576 << 10);
        for _ in 0..self.rng.usize(1..20) {
            let offset = match self.rng.u8(..4) {
                0 => self.rng.usize(record..Link::LEN.min(record + 64)),
                _ => self.rng.usize(..size_of::<Header>()),
            };
            self.change(self.link.start() + offset);
        }
    }

    fn fill_everything(&mut self) {
        let (is_random, word) = (self.rng.bool(), self.number(0));
        for range in &self.link.shared {
            for address in range.clone().step_by(8) {
                let word = if is_random { self.rng.u64(..) } else { word };
                self.link.word(address).store(word, SeqCst);
            }
        }
    }

    /// Those of a sound value or error, of which some may be changed.
    fn body(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        match self.rng.u8(..6) {
            0 => {
                bytes = encoded(&Value::Plain(
                    "\x1b[2J".into(),
                    vec![7; self.rng.usize(..100)],
                ))
            }
            1 => bytes = self.with_bytes.clone(),
            2 => {
                bytes = encoded(&Value::File(
                    OwnedFd::from(io::pipe().map_or_else(|_| process::abort(), |it| it.0)).into(),
                ))
            }
            3 => {
                let error = anyhow::Error::new(io::Error::other("\x1b[2J")).context("\r");
                relay::write_error(&mut bytes, &error, &[], usize::MAX);
                relay::append_backtrace(&mut bytes, &[2; 40], usize::MAX);
            }
            4 => bytes.resize_with(self.rng.usize(..300), || self.rng.u8(..14)),
            _ => {}
        }
        for _ in 0..self.rng.usize(..3).min(bytes.len()) {
            let at = self.rng.usize(..bytes.len());
            bytes[at] = self.rng.u8(..);
        }
        bytes
    }

    fn any_frame(&mut self) -> Vec<u8> {
        let job = if self.rng.u8(..4) == 0 {
            self.number(self.job)
        } else {
            self.job
        };
        let descriptors = if self.rng.u8(..4) == 0 {
            self.rng.u8(..)
        } else {
            0
        };
        frame(
            self.rng.choice(TAGS).unwrap(),
            job,
            descriptors,
            &self.body(),
        )
    }

    fn send_frame(&mut self) {
        let frame = self.any_frame();
        self.link.put(REPLIES, &frame);
    }

    fn send_long_head(&mut self) {
        let head = Head {
            tag: self.rng.choice(TAGS).unwrap(),
            descriptors: 0,
            was_quiet: true,
            len: 1 << self.rng.u32(10..48),
            job: self.job,
            at: self.number(0),
        };
        let ring = if self.rng.bool() { REPLIES } else { LOG };
        self.link.put(ring, head.to_words().as_flattened());
    }

    fn send_record(&mut self) {
        // A record's kind, its level, its target, three missing places, its message and no pairs.
        let mut record = b"\0\x01\x01t\0\0\0\x04\x1b[2J\0".to_vec();
        if self.rng.bool() {
            let at = self.rng.usize(..record.len());
            record[at] = self.rng.u8(..8);
        }
        self.link.put(LOG, &frame(Tag::Log, self.job, 0, &record));
    }

    /// A file that is not sealed, and may be all holes.
    fn new_file(&mut self) -> RawFd {
        // SAFETY: the name ends in a NUL.
        let made = checked(unsafe { libc::memfd_create(c"".as_ptr(), libc::MFD_ALLOW_SEALING) });
        let fd = made.map_or(1, |it| it as RawFd);
        let _ = sys!(SYS_ftruncate, fd, LEN << self.rng.u32(..20));
        fd
    }

    fn send_unasked_descriptors(&mut self) {
        let known = [0, 1, 2, self.new_file()];
        let known = [&known[..], &self.link.sockets].concat();
        for _ in 0..self.rng.usize(1..10) {
            let fds = vec![*self.rng.choice(&known).unwrap(); self.rng.usize(1..=253)];
            match self.rng.u8(..3) {
                0 => self.link.send_to_sockets(b"x", &fds),
                1 => self.link.send_descriptors(self.job, &fds),
                _ => {
                    let job = self.number(self.job);
                    self.link.send_descriptors(job, &fds);
                }
            }
        }
    }

    fn pass_and_shrink(&mut self) {
        let fd = self.new_file();
        let _ = sys!(SYS_pwrite64, fd, vec![1_u8; LEN].as_ptr(), LEN, 0_i64);
        let _ = sys!(SYS_fcntl, fd, libc::F_ADD_SEALS, self.rng.i32(0..32));
        let tag = if self.rng.bool() {
            Tag::Value
        } else {
            Tag::Reply
        };
        self.link.send(tag, &[fd], &self.with_bytes);
        thread::sleep(Duration::from_micros(self.rng.u64(..2000)));
        let _ = sys!(SYS_ftruncate, fd, 0_i64);
    }

    fn flood(&mut self) {
        let (kind, began) = (self.rng.u8(..5), Instant::now());
        let frames = self.any_frame().repeat(100);
        let records = frame(Tag::Log, self.job, 0, b"\0\x01\x01t\0\0\0\x01m\0").repeat(100);
        let put_all = |ring, mut bytes: &[u8]| {
            while !bytes.is_empty() && began.elapsed() < Duration::from_millis(20) {
                bytes = &bytes[self.link.put(ring, bytes)..];
            }
        };
        while began.elapsed() < Duration::from_millis(20) {
            match kind {
                0 => put_all(REPLIES, &frames),
                1 => put_all(LOG, &records),
                2 => self.link.send_to_sockets(&[0; 4096], &[]),
                3 => self.link.send_descriptors(self.job, &[1; 250]),
                _ => drop(io::stdout().write_all(&[b'x'; 4096])),
            }
        }
    }

    fn disturb_descriptors(&mut self) {
        let all = [&[1, 2], &self.link.sockets[..]].concat();
        let fd = *self.rng.choice(&all).unwrap();
        let _ = match self.rng.u8(..5) {
            0 => sys!(SYS_close, fd),
            1 => sys!(SYS_shutdown, fd, self.rng.i32(0..3)),
            2 => sys!(
                SYS_fcntl,
                fd,
                libc::F_SETFL,
                libc::O_NONBLOCK | libc::O_DIRECT
            ),
            3 => sys!(
                SYS_recvfrom,
                fd,
                &mut [0_u8; 64],
                64_usize,
                libc::MSG_DONTWAIT,
                0_usize,
                0_usize
            ),
            _ => std::fs::File::open(format!("/proc/self/fd/{fd}")).map(drop),
        };
    }
}
