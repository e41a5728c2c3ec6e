//! Where encoded bytes go.

use super::{BULK, Fault, Problem};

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
