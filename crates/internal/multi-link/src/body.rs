//! The bytes of a message.

use std::ops::Deref;

/// A map holds thousands at a time, too many for the allocator's quick lists. So a number or two
/// takes no allocation.
#[derive(Clone, Debug)]
pub enum Body {
    Short(Short),
    Long(Vec<u8>),
}

/// The last byte is the length. In whole words it is moved several times faster.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(8))]
pub struct Short([u8; Body::SHORT + 1]);

impl Short {
    /// The first `len` of `bytes`, at most [`Body::SHORT`].
    #[inline]
    pub fn new(bytes: [u8; Body::SHORT + 1], len: usize) -> Self {
        let word = u128::from_le_bytes(bytes) << 8 >> 8 | (len as u128) << (8 * Body::SHORT);
        Self(word.to_le_bytes())
    }
}

impl Body {
    pub const SHORT: usize = 15;

    /// What `buffer` holds. It is left empty, and keeps its room unless that is needed.
    #[inline]
    pub fn take(buffer: &mut Vec<u8>) -> Self {
        let len = buffer.len();
        if len > Self::SHORT {
            return Self::Long(std::mem::take(buffer));
        }
        buffer.extend_from_slice(&[0; Self::SHORT + 1]);
        let short = Short::new(buffer.as_chunks().0[0], len);
        buffer.clear();
        Self::Short(short)
    }

    #[inline]
    pub fn to_mut(&mut self) -> &mut Vec<u8> {
        if let Self::Short(..) = self {
            *self = Self::Long(self.to_vec());
        }
        let Self::Long(bytes) = self else {
            unreachable!("it has been made long")
        };
        bytes
    }

    pub fn into_vec(mut self) -> Vec<u8> {
        std::mem::take(self.to_mut())
    }
}

impl Default for Body {
    #[inline]
    fn default() -> Self {
        Self::Short(Short::default())
    }
}

impl Deref for Body {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(Short(bytes)) => &bytes[..usize::from(bytes[Self::SHORT])],
            Self::Long(bytes) => bytes,
        }
    }
}
