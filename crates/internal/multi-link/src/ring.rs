//! A stream of bytes from one process to one other.
//!
//! Each end keeps its own position in private memory, and checks the one that the other publishes.

use crossbeam_utils::CachePadded;
use multi_os::Mapping;
use multi_runtime::Bulk;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};

/// Why a link is of no more use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broken {
    Corrupt,
    /// There is no memory for a message of this size.
    NoMemory(usize),
}

/// How many bytes have ever been written and read.
#[repr(C)]
pub(crate) struct Cursors {
    pub written: CachePadded<AtomicU64>,
    pub read: CachePadded<AtomicU64>,
}

#[derive(Debug)]
pub(crate) struct Ring {
    mapping: Arc<Mapping>,
    /// Where in the mapping the cursors and the bytes are.
    cursors: usize,
    offset: usize,
    capacity: usize,
}

impl Ring {
    pub fn new(mapping: Arc<Mapping>, cursors: usize, offset: usize, capacity: usize) -> Self {
        assert!(capacity.is_power_of_two() && offset + capacity <= mapping.len());
        assert!(cursors.is_multiple_of(align_of::<Cursors>()));
        assert!(cursors + size_of::<Cursors>() <= offset);
        Self {
            mapping,
            cursors,
            offset,
            capacity,
        }
    }

    #[inline]
    pub fn cursors(&self) -> &Cursors {
        // SAFETY: `new` has checked the place, and any bytes make valid atomics.
        unsafe { &*self.mapping.as_ptr().add(self.cursors).cast() }
    }

    /// The one or two pieces of the mapping that hold `len` bytes from `position` on.
    #[inline]
    fn pieces(&self, position: u64, len: usize) -> [(*mut u8, usize); 2] {
        assert!(len <= self.capacity);
        let data = self.mapping.as_ptr().wrapping_add(self.offset);
        let start = position as usize & (self.capacity - 1);
        let first = len.min(self.capacity - start);
        [(data.wrapping_add(start), first), (data, len - first)]
    }

    fn checked(&self, held: u64) -> Result<usize, Broken> {
        if held <= self.capacity as u64 {
            Ok(held as usize)
        } else {
            Err(Broken::Corrupt)
        }
    }
}

#[derive(Debug)]
pub struct Writer {
    ring: Ring,
    position: u64,
    /// At most what is free.
    room: usize,
}

impl Writer {
    pub(crate) fn new(ring: Ring) -> Self {
        Self {
            room: ring.capacity,
            ring,
            position: 0,
        }
    }

    /// In a worker, goes on where a fork that has used this end has left off.
    pub fn resume(&mut self) {
        (self.position, self.room) = (self.ring.cursors().written.load(Acquire), 0);
    }

    /// How many bytes can be written. It asks the reader only if fewer than `wanted` are known to fit.
    #[inline]
    pub fn room(&mut self, wanted: usize) -> Result<usize, Broken> {
        if self.room < wanted {
            let read = self.ring.cursors().read.load(Acquire);
            self.room = self.ring.capacity - self.ring.checked(self.position.wrapping_sub(read))?;
        }
        Ok(self.room)
    }

    /// Whether the reader has taken all that was written.
    pub fn is_drained(&mut self) -> Result<bool, Broken> {
        Ok(self.room(usize::MAX)? == self.ring.capacity)
    }

    /// Writes `bytes`, for which there must be room.
    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        let [(first, split), (second, rest)] = self.ring.pieces(self.position, bytes.len());
        // SAFETY: the pieces lie in the mapping, and are as long as `bytes` together.
        unsafe {
            if rest == 0 {
                // A length that the compiler knows needs no call.
                ptr::copy_nonoverlapping(bytes.as_ptr(), first, bytes.len());
            } else {
                ptr::copy_nonoverlapping(bytes.as_ptr(), first, split);
                ptr::copy_nonoverlapping(bytes.as_ptr().add(split), second, rest);
            }
        }
        self.room -= bytes.len();
        self.position += bytes.len() as u64;
    }

    #[inline]
    pub fn publish(&self) {
        self.ring.cursors().written.store(self.position, Release);
    }
}

#[derive(Debug)]
pub struct Reader {
    ring: Ring,
    position: u64,
    /// At most what has been written and not read.
    available: usize,
}

impl Reader {
    pub(crate) fn new(ring: Ring) -> Self {
        Self {
            ring,
            position: 0,
            available: 0,
        }
    }

    /// As [`Writer::resume`].
    pub fn resume(&mut self) {
        (self.position, self.available) = (self.ring.cursors().read.load(Acquire), 0);
    }

    /// How many bytes can be read. It asks the writer only if fewer than `wanted` are known of.
    #[inline]
    pub fn available(&mut self, wanted: usize) -> Result<usize, Broken> {
        if self.available < wanted {
            let written = self.ring.cursors().written.load(Acquire);
            self.available = self.ring.checked(written.wrapping_sub(self.position))?;
        }
        Ok(self.available)
    }

    /// # Safety
    ///
    /// `out` must be valid for writing `len` bytes.
    #[inline(always)]
    unsafe fn copy(&self, out: *mut u8, len: usize) {
        let [(first, split), (second, rest)] = self.ring.pieces(self.position, len);
        // SAFETY: the pieces lie in the mapping, and are `len` bytes together.
        unsafe {
            if rest == 0 {
                ptr::copy_nonoverlapping(first, out, len);
            } else {
                ptr::copy_nonoverlapping(first, out, split);
                ptr::copy_nonoverlapping(second, out.add(split), rest);
            }
        }
    }

    /// Reads `N` bytes, which must be available.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let bytes = self.peek();
        self.skip(N);
        bytes
    }

    /// The next `N` bytes. Those that are not available may be any.
    #[inline(always)]
    pub fn peek<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        // SAFETY: the array has that many bytes.
        unsafe { self.copy(bytes.as_mut_ptr(), N) };
        // So that the caller checks and uses this copy, and the compiler never reads the ring again.
        compiler_fence(SeqCst);
        bytes
    }

    /// Passes `len` bytes, which must be available.
    #[inline]
    pub fn skip(&mut self, len: usize) {
        self.available -= len;
        self.position += len as u64;
    }

    /// Appends `len` bytes, which must be available, to `out`.
    #[inline]
    pub fn append(&mut self, out: &mut Vec<u8>, len: usize) {
        out.reserve(len);
        // SAFETY: the spare capacity is at least `len`, and `copy` fills that much of it.
        unsafe {
            self.copy(out.spare_capacity_mut().as_mut_ptr().cast(), len);
            out.set_len(out.len() + len);
        }
        self.skip(len);
    }

    /// As [`append`](Self::append). `out` must have room.
    pub fn append_to_bulk(&mut self, out: &mut Bulk, len: usize) {
        // SAFETY: `append` gives room for `len` bytes, and `copy` fills it.
        unsafe { out.append(len, |end| self.copy(end, len)) };
        self.skip(len);
    }

    #[inline]
    pub fn publish(&self) {
        self.ring.cursors().read.store(self.position, Release);
    }
}
