//! A worker's link and socket, as code that has taken it over would find them.

use crate::ways::mappings;
use multi_link::{FIRST_JOB, Head, Header, Link, SetMemory, Tag};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use std::io::IoSlice;
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU64};

/// Where a ring's two cursors and its bytes are, and how many bytes it has.
#[derive(Clone, Copy)]
pub struct Ring(usize, usize, usize);

const CURSORS: usize = 256;
pub const REPLIES: Ring = Ring(0, size_of::<Header>(), 256 << 10);
pub const LOG: Ring = Ring(2 * CURSORS, size_of::<Header>() + (512 << 10), 64 << 10);

pub struct OwnLink {
    start: usize,
    /// All the memory that it shares.
    pub shared: Vec<Range<usize>>,
    pub sockets: Vec<RawFd>,
}

impl OwnLink {
    /// In a task. It needs the right to read /proc.
    pub fn find() -> Self {
        let shared = mappings()
            .into_iter()
            .filter(|it| it.permissions.ends_with('s'));
        let mut shared = Vec::from_iter(shared.map(|it| (it.inode, it.range)));
        // The queue has been made read-only, which splits its mapping.
        let is_whole = |inode| shared.iter().filter(|it| it.0 == inode).count() == 1;
        let link = shared
            .iter()
            .find(|it| it.1.len() == Link::LEN && is_whole(it.0));
        let start = link.expect("it has a link").1.start;
        shared.retain(|it| it.1.len() <= SetMemory::LEN.max(Link::LEN));
        for (_, range) in &shared {
            let access = libc::PROT_READ | libc::PROT_WRITE;
            // SAFETY: it only adds a right.
            unsafe { libc::mprotect(range.start as _, range.len(), access) };
        }
        let is_socket = |fd: &RawFd| {
            let target = std::fs::read_link(format!("/proc/self/fd/{fd}"));
            target.is_ok_and(|it| it.to_string_lossy().starts_with("socket:"))
        };
        Self {
            start,
            shared: shared.into_iter().map(|it| it.1).collect(),
            sockets: (3..64).filter(is_socket).collect(),
        }
    }

    pub fn header(&self) -> &Header {
        // SAFETY: a link starts with one, and stays mapped.
        unsafe { &*(self.start as *const Header) }
    }

    /// The number of the running job.
    pub fn job(&self) -> u64 {
        FIRST_JOB + u64::from(self.header().cancel_word(0).0.load(SeqCst) >> 1)
    }

    /// `address` must be in the shared memory.
    pub fn word(&self, address: usize) -> &AtomicU64 {
        assert!(self.shared.iter().any(|it| it.contains(&address)));
        // SAFETY: it is mapped and aligned, and any bytes make a valid atomic.
        unsafe { &*((address & !7) as *const AtomicU64) }
    }

    pub fn start(&self) -> usize {
        self.start
    }

    /// Adds as many of `bytes` to `ring` as it has room for, and has the parent look.
    pub fn put(&self, Ring(cursors, offset, len): Ring, bytes: &[u8]) -> usize {
        let [written, read] = [0, CURSORS / 2].map(|at| self.word(self.start + cursors + at));
        let position = written.load(SeqCst);
        let room = len.saturating_sub(position.wrapping_sub(read.load(SeqCst)) as usize);
        let bytes = &bytes[..bytes.len().min(room)];
        for (at, &byte) in bytes.iter().enumerate() {
            let address = self.start + offset + (position as usize).wrapping_add(at) % len;
            // SAFETY: it lies in the ring.
            unsafe { &*(address as *const AtomicU8) }.store(byte, SeqCst);
        }
        written.store(position.wrapping_add(bytes.len() as u64), SeqCst);
        self.call_parent();
        bytes.len()
    }

    /// As [`put`](Self::put), and it waits for room.
    pub fn put_all(&self, ring: Ring, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            bytes = &bytes[self.put(ring, bytes)..];
        }
    }

    /// Sets the bits of the first slots among the senders, and writes to the sockets.
    fn call_parent(&self) {
        for other in self.shared.iter().filter(|it| it.start != self.start) {
            self.word(other.start + 128).store(u64::MAX, SeqCst);
        }
        self.send_to_sockets(&[0], &[]);
    }

    /// Sends a frame for the running job.
    pub fn send(&self, tag: Tag, descriptors: &[RawFd], body: &[u8]) {
        let job = self.job();
        self.send_descriptors(job, descriptors);
        self.put_all(REPLIES, &frame(tag, job, descriptors.len() as u8, body));
    }

    pub fn send_descriptors(&self, job: u64, fds: &[RawFd]) {
        if !fds.is_empty() {
            let label = [*b"multi fd", [0; 8], job.to_ne_bytes()];
            self.send_to_sockets(label.as_flattened(), fds);
        }
    }

    pub fn send_to_sockets(&self, bytes: &[u8], fds: &[RawFd]) {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        for &socket in &self.sockets {
            let rights = [ControlMessage::ScmRights(fds)];
            let _ = sendmsg::<()>(socket, &[IoSlice::new(bytes)], &rights, flags, None);
        }
    }

    /// Makes the running job's claim word what it was before the claim. False if it has none.
    pub fn undo_claim(&self) -> bool {
        let claim = self.find_claim();
        claim
            .inspect(|&at| self.word(at).store(claim_word(self.job(), 0), SeqCst))
            .is_some()
    }

    /// The address of the running job's claim word.
    pub fn find_claim(&self) -> Option<usize> {
        let claimed = claim_word(self.job(), multi_proc::worker_index().unwrap() as u64 + 2);
        let others = self.shared.iter().filter(|it| it.start != self.start);
        let mut words = others.flat_map(|it| it.clone().step_by(8).take(8192));
        words.find(|&at| self.word(at).load(SeqCst) == claimed)
    }
}

pub fn claim_word(job: u64, holder: u64) -> u64 {
    (job << 20 | holder).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

pub fn frame(tag: Tag, job: u64, descriptors: u8, body: &[u8]) -> Vec<u8> {
    let head = Head {
        tag,
        descriptors,
        was_quiet: false,
        len: body.len(),
        job,
        at: 0,
    };
    [head.to_words().as_flattened(), body].concat()
}

/// The bytes of `value` as a message.
pub fn encoded(value: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    let encode = || multi_wire::codec::encode(value, &mut bytes, usize::MAX);
    multi_wire::attach::collect(encode).0.unwrap();
    bytes
}
