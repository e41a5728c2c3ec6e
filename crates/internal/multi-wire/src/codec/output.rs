//! Where encoded bytes go: a postcard flavor with a size limit, which can hand its bytes on.

use std::collections::TryReserveError;

use multi_runtime::reserve_to_fill;
use postcard::ser_flavors::Flavor;

use super::error::{Error, Result};

/// The length in bytes from which a string or a slice of numbers is worth keeping out of the buffer.
pub const BULK: usize = 16 << 10;

/// A limit does not count a message's first tag, so that a `u8` fits a limit of one byte. Whoever checks
/// the length of what arrives must allow this much more.
pub const UNCOUNTED: usize = 1;

/// The most bytes that [`encode_short`](super::encode_short) writes. Any number of 64 bits fits.
pub const SHORT: usize = 16;

/// A full buffer of this size is emitted rather than grown.
const CHUNK: usize = 64 << 10;

/// The least that a buffer grows by.
const LEAST_GROWTH: usize = 64;

/// What [`encode_in_parts`](super::encode_in_parts) hands over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The next bytes of the body.
    Body,
    /// The whole of the bulk, with the size of each of its numbers. It comes at most once.
    Bulk(usize),
}

/// Receives the parts of a message. It fails if it has no memory for one.
pub type Emit<'a> = &'a mut dyn FnMut(Part, &[u8]) -> std::result::Result<(), TryReserveError>;

/// A flavor that may keep one long run of bytes apart.
pub(super) trait BulkFlavor: Flavor {
    fn wants_bulk(&self) -> bool {
        false
    }

    fn put_bulk(&mut self, _bytes: &[u8], _width: usize) -> postcard::Result<()> {
        Err(postcard::Error::SerializeBufferFull)
    }
}

/// A whole message that needs no allocation.
///
/// Past [`SHORT`] bytes it only counts, so that a `Serialize` sees no error before the limit.
pub(super) struct Short<'a> {
    bytes: &'a mut [u8; SHORT],
    len: usize,
    most: usize,
}

impl<'a> Short<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a mut [u8; SHORT], limit: usize) -> Self {
        Self {
            bytes,
            len: 0,
            most: limit.saturating_add(UNCOUNTED),
        }
    }

    /// The length of the message, if it has fitted.
    #[inline]
    pub(super) fn fitted(&self) -> Option<usize> {
        (self.len <= SHORT.min(self.most)).then_some(self.len)
    }
}

impl Flavor for Short<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.try_extend(&[byte])
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        let start = self.len;
        self.len = start.saturating_add(bytes.len());
        if let Some(room) = self.bytes.get_mut(start..self.len) {
            room.copy_from_slice(bytes);
        }
        match self.len <= self.most {
            true => Ok(()),
            false => Err(postcard::Error::SerializeBufferFull),
        }
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

impl BulkFlavor for Short<'_> {}

/// Appends to a `Vec`, up to a limit.
pub(super) struct Output<'a> {
    buffer: &'a mut Vec<u8>,
    /// What the buffer held before, and still holds.
    start: usize,
    /// What counts towards the limit and is not in the buffer.
    emitted: usize,
    limit: usize,
    emit: Option<Emit<'a>>,
    emits_bulk: bool,
    emits_body: bool,
    /// Why it has refused some bytes. postcard's own error cannot say.
    refusal: Option<Error>,
}

impl<'a> Output<'a> {
    /// The bulk goes to `emit` if there is one, and with `emits_body` so does most of the body.
    #[inline]
    pub(super) fn new(
        buffer: &'a mut Vec<u8>,
        limit: usize,
        emit: Option<Emit<'a>>,
        emits_body: bool,
    ) -> Self {
        Self {
            start: buffer.len(),
            buffer,
            emitted: 0,
            limit,
            emits_bulk: emit.is_some(),
            emit,
            emits_body,
            refusal: None,
        }
    }

    /// Ends an encoding that has given `result`. After an error the buffer is as it was.
    #[inline]
    pub(super) fn finish(&mut self, result: Result) -> Result {
        // A `Serialize` may have ignored a refusal, or put an error of its own in its place.
        let result = match self.refusal.take() {
            Some(refusal) => Err(refusal),
            None => result.and_then(|()| self.check_limit(0)),
        };
        if result.is_err() {
            self.buffer.truncate(self.start);
        }
        result
    }

    #[inline]
    fn size(&self) -> usize {
        self.buffer.len() - self.start + self.emitted
    }

    #[inline]
    fn check_limit(&self, more: usize) -> Result {
        if self.size().saturating_add(more) > self.limit.saturating_add(UNCOUNTED) {
            return Err(Error::too_large(self.limit));
        }
        Ok(())
    }

    /// Appends bytes for which the buffer has no room.
    fn overflow(&mut self, bytes: &[u8]) -> Result {
        self.check_limit(bytes.len())?;
        let is_long = bytes.len() >= BULK;
        if self.emits_body && (is_long || self.buffer.len() >= CHUNK) {
            self.flush()?;
            if is_long {
                return self.emit(Part::Body, bytes);
            }
        }
        reserve_to_fill(self.buffer, bytes.len() + LEAST_GROWTH)?;
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> Result {
        if let Some(emit) = &mut self.emit {
            emit(Part::Body, self.buffer)?;
        }
        (self.emitted, self.start) = (self.size(), 0);
        self.buffer.clear();
        Ok(())
    }

    fn emit(&mut self, part: Part, bytes: &[u8]) -> Result {
        self.check_limit(bytes.len())?;
        self.emitted += bytes.len();
        if let Some(emit) = &mut self.emit {
            emit(part, bytes)?;
        }
        Ok(())
    }

    #[cold]
    fn extend_slowly(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        let result = self.overflow(bytes);
        self.note_refusal(result)
    }

    fn note_refusal(&mut self, result: Result) -> postcard::Result<()> {
        result.map_err(|error| {
            self.refusal.get_or_insert(error);
            postcard::Error::SerializeBufferFull
        })
    }
}

impl Flavor for Output<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        if self.buffer.len() == self.buffer.capacity() {
            return self.extend_slowly(&[byte]);
        }
        self.buffer.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        if bytes.len() > self.buffer.capacity() - self.buffer.len() {
            return self.extend_slowly(bytes);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

impl BulkFlavor for Output<'_> {
    fn wants_bulk(&self) -> bool {
        self.emits_bulk
    }

    fn put_bulk(&mut self, bytes: &[u8], width: usize) -> postcard::Result<()> {
        self.emits_bulk = false;
        let result = self.emit(Part::Bulk(width), bytes);
        self.note_refusal(result)
    }
}
