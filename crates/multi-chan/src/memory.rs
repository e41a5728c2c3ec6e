//! The shared memory of a ring, seen as atomics only.
//!
//! Any bits are a valid atomic and any access may race, so nothing that another process writes
//! here can cause undefined behaviour. Offsets are checked as those of any slice.

use std::collections::TryReserveError;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use multi_runtime::WaitQueue;
use multi_runtime::atomic::AtomicU64;
use multi_wire::codec::SHORT;

use crate::layout::WORD;
use crate::lock::SendLock;

/// The start of the memory. All zeros is an open, empty ring. Every process that maps it runs the
/// same executable, so they agree on the padding.
#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Header {
    /// The position of the oldest frame.
    pub(super) head: CachePadded<AtomicU64>,
    /// The position after the newest frame, with the ring's flags in its lowest bits.
    pub(super) tail: CachePadded<AtomicU64>,
    pub(super) lock: CachePadded<SendLock>,
    /// Receivers sleep here.
    pub(super) filled: CachePadded<WaitQueue>,
    /// Senders sleep here.
    pub(super) drained: CachePadded<WaitQueue>,
    /// No sender that sleeps has a frame shorter than this.
    pub(super) shortest_blocked: CachePadded<AtomicU64>,
}

/// The bytes of memory that a ring of `size` bytes takes.
pub(super) fn total_len(size: usize) -> usize {
    size_of::<Header>() + size
}

/// A [`Header`] and the words of the ring.
#[cfg(not(loom))]
#[derive(Debug)]
pub(super) struct Memory {
    mapping: multi_os::Mapping,
    words: usize,
}

#[cfg(not(loom))]
impl Memory {
    /// A ring of `size` bytes, in `file` or else in new memory.
    pub(super) fn new(size: usize, file: Option<BorrowedFd<'_>>) -> io::Result<Self> {
        let len = total_len(size);
        let mapping = match file {
            Some(file) if multi_os::file::size(file)? < len as u64 => {
                return Err(io::ErrorKind::InvalidData.into());
            }
            Some(file) => multi_os::Mapping::of_file(file, 0, len)?,
            None => multi_os::Mapping::anonymous(len)?,
        };
        let words = size / WORD;
        Ok(Self { mapping, words })
    }

    #[inline]
    pub(super) fn header(&self) -> &Header {
        // SAFETY: the mapping is page-aligned, holds a header and lives as long as `self`. A header
        // is nothing but atomics and padding, so it is valid whatever is written to it.
        unsafe { &*self.mapping.as_ptr().cast() }
    }

    #[inline]
    pub(super) fn words(&self) -> &[AtomicU64] {
        // SAFETY: `new` mapped this many words after the header, whose size keeps them aligned.
        unsafe {
            let first = self.mapping.as_ptr().add(size_of::<Header>());
            std::slice::from_raw_parts(first.cast(), self.words)
        }
    }
}

#[cfg(loom)]
#[derive(Debug)]
pub(super) struct Memory(Header, Vec<AtomicU64>);

#[cfg(loom)]
impl Memory {
    pub(super) fn new(size: usize, _: Option<BorrowedFd<'_>>) -> io::Result<Self> {
        let words = (0..size / WORD).map(|_| AtomicU64::new(0));
        Ok(Self(Header::default(), words.collect()))
    }

    pub(super) fn header(&self) -> &Header {
        &self.0
    }

    pub(super) fn words(&self) -> &[AtomicU64] {
        &self.1
    }
}

/// Offsets are in bytes, on a word, and wrap round the end of the ring at most once.
impl Memory {
    #[inline]
    fn index(&self, offset: usize) -> usize {
        let index = offset / WORD;
        index.checked_sub(self.words().len()).unwrap_or(index)
    }

    #[inline]
    pub(super) fn word(&self, offset: usize) -> &AtomicU64 {
        &self.words()[self.index(offset)]
    }

    /// Writes a word and the bytes after it, which must not wrap.
    #[inline(always)]
    pub(super) fn write_short(&self, offset: usize, first: u64, bytes: [u8; SHORT]) {
        let (words, bytes) = (
            &self.words()[offset / WORD..][..3],
            u128::from_le_bytes(bytes),
        );
        for (word, value) in words
            .iter()
            .zip([first, bytes as u64, (bytes >> 64) as u64])
        {
            word.store(value, Relaxed);
        }
    }

    /// Copies `bytes` in, padded to a word.
    #[inline]
    pub(super) fn write(&self, offset: usize, bytes: &[u8]) {
        let to_end = &self.words()[self.index(offset)..];
        match bytes.split_at_checked(to_end.len() * WORD) {
            None => store(to_end, bytes),
            Some((first, second)) => {
                store(to_end, first);
                store(self.words(), second);
            }
        }
    }

    /// The word at `offset` and the bytes after it, unless those would wrap.
    #[inline(always)]
    pub(super) fn read_short(&self, offset: usize) -> Option<(u64, [u8; SHORT])> {
        let words = self.words().get(offset / WORD..)?.first_chunk::<3>()?;
        let [first, low, high] = words.each_ref().map(|it| it.load(Relaxed));
        Some((
            first,
            (u128::from(high) << 64 | u128::from(low)).to_le_bytes(),
        ))
    }

    /// Replaces the contents of `out` with `len` bytes of the ring.
    pub(super) fn read(
        &self,
        offset: usize,
        len: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), TryReserveError> {
        out.clear();
        let count = len.div_ceil(WORD);
        multi_runtime::reserve_to_fill(out, count * WORD)?;
        let space = &mut out.spare_capacity_mut().as_chunks_mut().0[..count];
        let to_end = &self.words()[self.index(offset)..];
        match space.split_at_mut_checked(to_end.len()) {
            None => load(to_end, space),
            Some((first, second)) => {
                load(to_end, first);
                load(self.words(), second);
            }
        }
        // SAFETY: `load` has filled all of `space`, which is at least the first `len` bytes.
        unsafe { out.set_len(len) };
        Ok(())
    }
}

/// Writes `bytes` to the start of `words`.
#[inline]
fn store(words: &[AtomicU64], bytes: &[u8]) {
    let (whole, rest) = bytes.as_chunks();
    for (word, chunk) in words[..whole.len()].iter().zip(whole) {
        word.store(u64::from_le_bytes(*chunk), Relaxed);
    }
    if !rest.is_empty() {
        let last = rest
            .iter()
            .rfold(0, |word, &byte| word << 8 | u64::from(byte));
        words[whole.len()].store(last, Relaxed);
    }
}

/// Fills all of `space` from the start of `words`.
#[inline]
fn load(words: &[AtomicU64], space: &mut [[MaybeUninit<u8>; WORD]]) {
    for (word, chunk) in words[..space.len()].iter().zip(space) {
        *chunk = word.load(Relaxed).to_le_bytes().map(MaybeUninit::new);
    }
}
