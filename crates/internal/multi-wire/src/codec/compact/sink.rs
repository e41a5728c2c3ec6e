//! Where encoded bytes go.

use crate::codec::error::{Error, Result};
use crate::codec::varint;
use multi_runtime::reserve_to_fill;

/// The length in bytes from which a string or a slice of numbers is worth keeping out of the buffer.
pub const BULK: usize = 16 << 10;

/// An encoding may be this much longer than its limit, which does not count the codec's own check.
/// So whoever checks the length of what arrives must allow `limit + TRAILER`.
pub const TRAILER: usize = size_of::<u16>();

/// How often a buffer is checked against its limit, and emitted.
const CHUNK: usize = 64 << 10;

/// What may be written after one check for room.
const SLACK: usize = 16;

/// What [`encode_in_parts`](crate::codec::encode_in_parts) hands over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The next bytes of the body.
    Body,
    /// The whole of the bulk. It comes at most once.
    Bulk,
}

pub(in crate::codec) type Emit<'a> = &'a mut dyn FnMut(Part, &[u8]);

pub(super) trait Sink {
    fn put<const N: usize>(&mut self, bytes: [u8; N]) -> Result;

    fn put_varint(&mut self, value: u64) -> Result;

    /// Writes a count of items of `width` bytes, and then the items.
    fn put_counted(&mut self, bytes: &[u8], width: usize, may_be_bulk: bool) -> Result;

    /// Says that what comes next is inside a newtype struct.
    #[inline]
    fn note_newtype(&mut self, _name: &str) {}
}

/// Appends to a `Vec`, up to a limit.
///
/// It writes to the spare capacity, so that an item costs one comparison. `out` is initialized up to
/// `next`, and while `next < end` it has room for `SLACK` bytes past `end`.
pub(in crate::codec) struct Buffer<'a> {
    next: *mut u8,
    end: *mut u8,
    out: &'a mut Vec<u8>,
    /// What `out` held before, and still holds.
    start: usize,
    /// What counts towards the limit and is not in `out`.
    emitted: usize,
    limit: usize,
    emit: Option<Emit<'a>>,
    emits_bulk: bool,
    emits_body: bool,
}

impl<'a> Buffer<'a> {
    /// The bulk goes to `emit` if there is one, and with `emits_body` so does most of the body.
    #[inline]
    pub(in crate::codec) fn new(
        out: &'a mut Vec<u8>,
        limit: usize,
        emit: Option<Emit<'a>>,
        emits_body: bool,
    ) -> Self {
        let (next, end) = window(out);
        Self {
            next,
            end,
            start: out.len(),
            out,
            emitted: 0,
            limit,
            emits_bulk: emit.is_some(),
            emit,
            emits_body,
        }
    }

    /// Ends the encoding with `trailer`.
    #[inline]
    pub(super) fn finish(&mut self, trailer: u16) -> Result {
        self.put(trailer.to_le_bytes())?;
        let len = self.next.addr() - self.out.as_ptr().addr();
        let checked = self.check(len - self.start + self.emitted - TRAILER);
        self.commit();
        checked
    }

    /// Takes back all that is still in the `Vec`.
    pub(super) fn undo(&mut self) {
        self.out.truncate(self.start);
        (self.next, self.end) = window(self.out);
    }

    #[inline]
    fn commit(&mut self) {
        // SAFETY: `next` points into the allocation of `out`, which is initialized up to there.
        unsafe {
            self.out
                .set_len(self.next.addr() - self.out.as_ptr().addr())
        };
    }

    /// The bytes so far, as of the last commit.
    #[inline]
    fn size(&self) -> usize {
        self.out.len() - self.start + self.emitted
    }

    #[inline]
    fn check(&self, size: usize) -> Result {
        if size > self.limit {
            return Err(Error::too_large(self.limit));
        }
        Ok(())
    }

    /// Lends `change` the `Vec`, unless `more` bytes would pass the limit. Afterwards there is room.
    fn with_vec(&mut self, more: usize, change: impl FnOnce(&mut Self)) -> Result {
        /// A `Serialize` may catch a panic of `emit` and go on, so the pointers are always renewed.
        struct Renew<'b, 'a>(&'b mut Buffer<'a>);
        impl Drop for Renew<'_, '_> {
            fn drop(&mut self) {
                (self.0.next, self.0.end) = window(self.0.out);
            }
        }
        self.commit();
        self.check(self.size().saturating_add(more))?;
        let this = Renew(self);
        change(this.0);
        if this.0.out.len() >= CHUNK {
            this.0.flush();
        }
        reserve_to_fill(this.0.out, 4 * SLACK);
        Ok(())
    }

    fn flush(&mut self) {
        if let Some(emit) = self.emit.as_mut().filter(|_| self.emits_body) {
            emit(Part::Body, self.out);
            (self.emitted, self.start) = (self.size(), 0);
            self.out.clear();
        }
    }

    /// Afterwards `SLACK` bytes can be written at `next`.
    #[inline]
    fn make_room(&mut self) -> Result {
        if self.next < self.end {
            return Ok(());
        }
        self.grow()
    }

    #[cold]
    fn grow(&mut self) -> Result {
        self.with_vec(0, |_| ())
    }

    #[cold]
    fn put_long(&mut self, bytes: &[u8], width: usize, may_be_bulk: bool) -> Result {
        let count = (bytes.len() / width) as u64;
        let (long, size) = (bytes.len() >= BULK, varint::len(count) + bytes.len());
        self.with_vec(size, |this| {
            let part = if long && may_be_bulk && this.emits_bulk {
                // In place of the count stands the width, with a zero byte that no number ends in.
                this.out.extend([0x80 | width as u8, 0]);
                this.emitted += varint::len(count) - 2;
                this.emits_bulk = false;
                Part::Bulk
            } else {
                let before = this.out.len();
                let len = varint::write(count, |word, rest| {
                    this.out.extend(word.into_iter().chain(rest));
                });
                this.out.truncate(before + len);
                if !(long && this.emits_body) {
                    reserve_to_fill(this.out, bytes.len() + 4 * SLACK);
                    return this.out.extend_from_slice(bytes);
                }
                this.flush();
                Part::Body
            };
            this.emitted += bytes.len();
            if let Some(emit) = &mut this.emit {
                emit(part, bytes);
            }
        })
    }
}

/// The `next` and `end` of a [`Buffer`].
#[inline]
fn window(out: &mut Vec<u8>) -> (*mut u8, *mut u8) {
    let end = out.capacity().saturating_sub(SLACK).min(out.len() + CHUNK);
    let first = out.as_mut_ptr();
    (first.wrapping_add(out.len()), first.wrapping_add(end))
}

/// Writes `value` at `next`, and gives the place after it.
///
/// # Safety
///
/// `next` must be valid for writing `SLACK` bytes.
#[inline]
unsafe fn write_varint(next: *mut u8, value: u64) -> *mut u8 {
    const { assert!(varint::LONGEST <= SLACK) };
    // SAFETY: these are `LONGEST` bytes in all, and arrays of bytes need no alignment.
    next.wrapping_add(varint::write(value, |word, rest| unsafe {
        next.cast::<[u8; 8]>().write(word);
        next.add(8).cast::<[u8; 2]>().write(rest);
    }))
}

impl Sink for Buffer<'_> {
    #[inline]
    fn put<const N: usize>(&mut self, bytes: [u8; N]) -> Result {
        const { assert!(N <= SLACK) };
        self.make_room()?;
        let next = self.next;
        // SAFETY: there is room for `SLACK` bytes.
        unsafe { next.cast::<[u8; N]>().write(bytes) };
        self.next = next.wrapping_add(N);
        Ok(())
    }

    #[inline]
    fn put_varint(&mut self, value: u64) -> Result {
        self.make_room()?;
        // SAFETY: there is room for `SLACK` bytes.
        self.next = unsafe { write_varint(self.next, value) };
        Ok(())
    }

    #[inline]
    fn put_counted(&mut self, bytes: &[u8], width: usize, may_be_bulk: bool) -> Result {
        let next = self.next;
        if bytes.len() >= BULK || next.addr() + bytes.len() >= self.end.addr() {
            return self.put_long(bytes, width, may_be_bulk);
        }
        // SAFETY: the bytes fit before `end`, and their count in the slack. `out` is borrowed
        // mutably, so they do not lie in it.
        unsafe {
            let next = write_varint(next, (bytes.len() / width) as u64);
            self.next = next.add(bytes.len());
            next.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        Ok(())
    }
}

/// The most bytes that a [`Short`] value takes, without its trailer. Any number of 64 bits fits.
pub const SHORT: usize = 16;

/// A whole encoding that needs no allocation.
///
/// Past [`SHORT`] bytes it only counts, so that a `Serialize` sees no error before its own limit.
#[derive(Clone, Copy, Debug)]
pub struct Short {
    /// There is room for a number to start at the very end.
    bytes: [[u8; SHORT]; 2],
    len: usize,
    limit: usize,
    /// The last bytes of the encoding.
    pub trailer: [u8; TRAILER],
}

impl Short {
    #[inline]
    pub(super) fn new(limit: usize) -> Self {
        Self {
            bytes: Default::default(),
            len: 0,
            limit,
            trailer: Default::default(),
        }
    }

    /// The encoding up to its trailer, padded with any bytes, and its length.
    #[inline]
    pub fn body(&self) -> ([u8; SHORT], usize) {
        (self.bytes[0], self.len)
    }

    #[inline]
    pub(super) fn has_overflowed(&self) -> bool {
        self.len > SHORT.min(self.limit)
    }

    #[inline]
    fn write(&mut self, write: impl FnOnce(&mut [u8]) -> usize) -> Result {
        let room = &mut self.bytes.as_flattened_mut()[self.len.min(SHORT)..];
        self.len = self.len.saturating_add(write(room));
        if self.len > self.limit {
            return Err(Error::too_large(self.limit));
        }
        Ok(())
    }

    #[inline]
    fn put_slice(&mut self, bytes: &[u8]) -> Result {
        self.write(|room| {
            if let Some(room) = room.get_mut(..bytes.len()) {
                room.copy_from_slice(bytes);
            }
            bytes.len()
        })
    }
}

impl Sink for Short {
    #[inline]
    fn put<const N: usize>(&mut self, bytes: [u8; N]) -> Result {
        self.put_slice(&bytes)
    }

    #[inline]
    fn put_varint(&mut self, value: u64) -> Result {
        self.write(|room| {
            varint::write(value, |word, rest| {
                room[..8].copy_from_slice(&word);
                room[8..varint::LONGEST].copy_from_slice(&rest);
            })
        })
    }

    fn put_counted(&mut self, bytes: &[u8], width: usize, _: bool) -> Result {
        self.put_varint((bytes.len() / width) as u64)?;
        self.put_slice(bytes)
    }
}

/// Keeps only the length.
#[derive(Default)]
pub(super) struct Counter(pub(super) usize);

impl Counter {
    #[inline]
    fn add(&mut self, len: usize) -> Result {
        self.0 = self.0.wrapping_add(len);
        Ok(())
    }
}

impl Sink for Counter {
    #[inline]
    fn put<const N: usize>(&mut self, _: [u8; N]) -> Result {
        self.add(N)
    }

    #[inline]
    fn put_varint(&mut self, value: u64) -> Result {
        self.add(varint::len(value))
    }

    #[inline]
    fn put_counted(&mut self, bytes: &[u8], width: usize, _: bool) -> Result {
        self.add(varint::len((bytes.len() / width) as u64) + bytes.len())
    }
}

/// Keeps only the contents of each `SelfDescribing`.
#[cfg(feature = "self-describing")]
#[derive(Default)]
pub(super) struct Described {
    pub(super) found: Vec<Vec<u8>>,
    comes_next: bool,
}

#[cfg(feature = "self-describing")]
impl Sink for Described {
    fn put<const N: usize>(&mut self, _: [u8; N]) -> Result {
        Ok(())
    }

    fn put_varint(&mut self, _: u64) -> Result {
        Ok(())
    }

    fn put_counted(&mut self, bytes: &[u8], _: usize, _: bool) -> Result {
        if std::mem::take(&mut self.comes_next) {
            self.found.push(bytes.to_vec());
        }
        Ok(())
    }

    fn note_newtype(&mut self, name: &str) {
        self.comes_next = name == crate::codec::self_describing::NAME;
    }
}
