//! Where encoded bytes go.

use super::{BULK, Fault, Part, Problem};

/// Receives the one long byte string that is kept out of the buffer.
pub type TakeBulk<'a> = &'a mut dyn FnMut(&[u8]);

pub(super) trait Sink {
    fn put(&mut self, bytes: &[u8]) -> Result<(), Fault>;

    /// Writes the contents of a string or byte string.
    #[inline]
    fn put_contents(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.put(bytes)
    }

    /// A number that grows whenever `put` writes something.
    fn position(&self) -> usize;
}

/// Appends to a `Vec`, up to a limit.
pub(super) struct Buffer<'a> {
    out: &'a mut Vec<u8>,
    limit: usize,
    room: usize,
    bulk: Option<TakeBulk<'a>>,
}

impl<'a> Buffer<'a> {
    #[inline]
    pub(super) fn new(out: &'a mut Vec<u8>, limit: usize, bulk: Option<TakeBulk<'a>>) -> Self {
        Self {
            out,
            limit,
            room: limit,
            bulk,
        }
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.out.truncate(len);
    }

    #[inline]
    fn spend(&mut self, len: usize) -> Result<(), Fault> {
        if len > self.room {
            return Err(Problem::TooLarge { limit: self.limit }.into());
        }
        self.room -= len;
        Ok(())
    }
}

impl Sink for Buffer<'_> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.spend(bytes.len())?;
        match bytes {
            [byte] => self.out.push(*byte),
            _ => self.out.extend_from_slice(bytes),
        }
        Ok(())
    }

    #[inline]
    fn put_contents(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        match self.bulk.take_if(|_| bytes.len() >= BULK) {
            Some(take) => self.spend(bytes.len()).map(|()| take(bytes)),
            None => self.put(bytes),
        }
    }

    #[inline]
    fn position(&self) -> usize {
        self.out.len()
    }
}

/// Keeps only the length.
#[derive(Default)]
pub(super) struct Counter(usize);

impl Sink for Counter {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.0 = self.0.wrapping_add(bytes.len());
        Ok(())
    }

    #[inline]
    fn position(&self) -> usize {
        self.0
    }
}

/// Hands a [`Buffer`]'s contents over whenever it has filled.
pub(super) struct Parts<'a> {
    buffer: Buffer<'a>,
    emit: &'a mut dyn FnMut(Part, &[u8]),
    next_long: Part,
}

impl<'a> Parts<'a> {
    pub(super) fn new(
        out: &'a mut Vec<u8>,
        limit: usize,
        emit: &'a mut dyn FnMut(Part, &[u8]),
    ) -> Self {
        Self {
            buffer: Buffer::new(out, limit, None),
            emit,
            next_long: Part::Bulk,
        }
    }

    fn flush(&mut self) {
        (self.emit)(Part::Body, self.buffer.out);
        self.buffer.out.clear();
    }
}

impl Sink for Parts<'_> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        if self.buffer.out.len() >= 64 << 10 {
            self.flush();
        }
        self.buffer.put(bytes)
    }

    #[inline]
    fn put_contents(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        if bytes.len() < BULK {
            return self.put(bytes);
        }
        self.buffer.spend(bytes.len())?;
        if self.next_long == Part::Body {
            self.flush();
        }
        (self.emit)(std::mem::replace(&mut self.next_long, Part::Body), bytes);
        Ok(())
    }

    #[inline]
    fn position(&self) -> usize {
        self.buffer.limit - self.buffer.room
    }
}
