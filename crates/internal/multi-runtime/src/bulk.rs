//! A large buffer that arrives as bytes, and can become a `Vec` of numbers without a copy.

use crate::reserve_to_fill;
use std::alloc::{Layout, dealloc};
use std::collections::TryReserveError;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::{fmt, ptr, slice};

/// A type of which any bytes are a value.
///
/// # Safety
///
/// That must be so, and it must have no padding.
pub unsafe trait Number: Copy {}

// SAFETY: any bits are a number.
unsafe impl Number for u8 {}
// SAFETY: as above.
unsafe impl Number for f32 {}
// SAFETY: as above.
unsafe impl Number for f64 {}

/// Bytes in the memory of a `Vec` of numbers. That memory must be freed with the alignment that it was
/// allocated with, so a `Vec<u8>` could not become a `Vec<f64>`.
pub struct Bulk {
    start: *mut u8,
    /// So many bytes from `start` on have been written.
    len: usize,
    layout: Layout,
}

// SAFETY: it owns its memory, as a `Vec<u8>` does.
unsafe impl Send for Bulk {}
// SAFETY: as above.
unsafe impl Sync for Bulk {}

impl Bulk {
    /// One with no bytes and no room.
    pub const EMPTY: Self = Self {
        start: ptr::dangling_mut(),
        len: 0,
        layout: Layout::new::<()>(),
    };

    /// An empty one with room for `len` bytes, which are to be numbers of `width` bytes each.
    ///
    /// # Errors
    ///
    /// There is no memory for it.
    pub fn with_room(len: usize, width: usize) -> Result<Self, TryReserveError> {
        fn of<N: Number>(len: usize) -> Result<Bulk, TryReserveError> {
            let mut vec = Vec::<N>::new();
            reserve_to_fill(&mut vec, len.div_ceil(size_of::<N>()))?;
            Ok(vec.into())
        }
        match width {
            4 => of::<f32>(len),
            8 => of::<f64>(len),
            _ => of::<u8>(len),
        }
    }

    /// A copy of `bytes`, which are numbers of `width` bytes each.
    ///
    /// # Errors
    ///
    /// There is no memory for it.
    pub fn copy_of(bytes: &[u8], width: usize) -> Result<Self, TryReserveError> {
        let (mut bulk, len) = (Self::with_room(bytes.len(), width)?, bytes.len());
        // SAFETY: the copy writes that many bytes, into memory that is new.
        unsafe { bulk.append(len, |end| end.copy_from_nonoverlapping(bytes.as_ptr(), len)) };
        Ok(bulk)
    }

    /// The size of the numbers that its memory is for.
    pub fn width(&self) -> usize {
        self.layout.align()
    }

    /// Has `write` add `len` bytes at the pointer that it is given.
    ///
    /// # Panics
    ///
    /// If there is no room for them.
    ///
    /// # Safety
    ///
    /// `write` must write all of those bytes.
    #[inline]
    pub unsafe fn append(&mut self, len: usize, write: impl FnOnce(*mut u8)) {
        assert!(len <= self.layout.size() - self.len);
        write(self.start.wrapping_add(self.len));
        self.len += len;
    }

    /// Its bytes as numbers, in the same memory.
    ///
    /// # Errors
    ///
    /// It gives itself back if its memory is for other numbers, or if it ends in the middle of one.
    pub fn into_vec<N: Number>(self) -> Result<Vec<N>, Self> {
        let (size, room) = (size_of::<N>(), self.layout.size());
        if Layout::array::<N>(room / size) != Ok(self.layout) || !self.len.is_multiple_of(size) {
            return Err(self);
        }
        let this = ManuallyDrop::new(self);
        // SAFETY: the memory has the layout of such a `Vec`, and any bytes are numbers.
        Ok(unsafe { Vec::from_raw_parts(this.start.cast(), this.len / size, room / size) })
    }
}

impl<N: Number> From<Vec<N>> for Bulk {
    #[inline]
    fn from(vec: Vec<N>) -> Self {
        let mut vec = ManuallyDrop::new(vec);
        Self {
            len: size_of_val(vec.as_slice()),
            layout: Layout::array::<N>(vec.capacity()).expect("it has been allocated"),
            start: vec.as_mut_ptr().cast(),
        }
    }
}

impl Default for Bulk {
    #[inline]
    fn default() -> Self {
        Self::EMPTY
    }
}

impl Clone for Bulk {
    fn clone(&self) -> Self {
        let copy = Self::copy_of(self, self.width());
        copy.unwrap_or_else(|_| std::alloc::handle_alloc_error(self.layout))
    }
}

impl Deref for Bulk {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: it owns these bytes, and they have been written.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl fmt::Debug for Bulk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Bulk({} bytes)", self.len)
    }
}

impl Drop for Bulk {
    #[inline]
    fn drop(&mut self) {
        if self.layout.size() > 0 {
            // SAFETY: a `Vec` has allocated the memory with this layout.
            unsafe { dealloc(self.start, self.layout) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Bulk;

    #[test]
    fn it_becomes_only_the_numbers_that_its_memory_is_for() {
        let bytes = [1.5_f64, -2.0].map(f64::to_ne_bytes).concat();
        let bulk = Bulk::copy_of(&bytes, 8).unwrap();
        let start = bulk.as_ptr();
        let bulk = bulk.into_vec::<u8>().unwrap_err();
        let numbers = bulk
            .into_vec::<f32>()
            .unwrap_err()
            .into_vec::<f64>()
            .unwrap();
        assert_eq!(
            (numbers.as_ptr().cast(), &numbers[..]),
            (start, &[1.5, -2.0][..])
        );

        assert!(Bulk::copy_of(&bytes, 1).unwrap().into_vec::<f64>().is_err());
        assert!(
            Bulk::copy_of(&bytes[..9], 8)
                .unwrap()
                .into_vec::<f64>()
                .is_err()
        );
    }
}
