//! The bytes of a message.

use std::ops::Deref;

/// A map holds thousands at a time, too many for the allocator's quick lists. So a number or two
/// takes no allocation.
#[derive(Clone, Debug)]
pub(crate) enum Body {
    Short(Short),
    Long(Vec<u8>),
}

/// The last byte is the length. In whole words it is moved several times faster.
#[derive(Clone, Debug, Default)]
#[repr(align(8))]
pub(crate) struct Short([u8; Body::SHORT + 1]);

impl Body {
    pub const SHORT: usize = 15;

    /// `len` bytes, at most [`SHORT`](Self::SHORT), which `fill` writes.
    #[inline]
    pub fn short(len: usize, fill: impl FnOnce(&mut [u8])) -> Self {
        let mut short = Short::default();
        short.0[Self::SHORT] = len as u8;
        fill(&mut short.0[..Self::SHORT][..len]);
        Self::Short(short)
    }

    /// What `buffer` holds. It is left empty, and keeps its room unless that is needed.
    #[inline]
    pub fn take(buffer: &mut Vec<u8>) -> Self {
        if buffer.len() > Self::SHORT {
            return Self::Long(std::mem::take(buffer));
        }
        let body = Self::short(buffer.len(), |it| it.copy_from_slice(buffer));
        buffer.clear();
        body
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
