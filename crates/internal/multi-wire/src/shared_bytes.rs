//! Immutable bytes that processes map instead of copying.

use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::{fmt, io};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_bytes::{ByteBuf, Bytes};

use crate::attach::{self, Attachment, Kind, Reference, table};
use crate::codec::{self, carries_descriptors};
use multi_os::Mapping;
use multi_os::file::{self, WriteOnce, seals};
use multi_runtime::prefer_huge_pages;

/// [`SharedBytes::build`] frees its buffer in multiples of this, which is a multiple of any page.
const LEAST_STEP: usize = 1 << 20;

/// Immutable bytes that a `Pool` worker maps instead of copying.
///
/// One can stand anywhere in a pool task's argument or value, and passes as a descriptor, in the
/// same time whatever its size. Anywhere else it is serialized as plain bytes, and the copy that
/// arrives has no descriptor, so it passes to a pool as plain bytes too. Clones share the memory,
/// and one descriptor that stays open until the last is dropped.
///
/// Once built the bytes never change, whatever a worker does. Where the OS cannot promise that, as
/// on macOS, the parent copies a buffer that a worker returns.
#[derive(Clone)]
pub struct SharedBytes(Arc<Storage>);

enum Storage {
    /// No process can write to or shrink the file, which is at least as long as the mapping.
    File(Attachment, Mapping),
    /// Empty, or deserialized from plain bytes. These pass as plain bytes again.
    Heap(Vec<u8>),
}

impl SharedBytes {
    /// Copies `bytes` into shared memory.
    ///
    /// # Errors
    ///
    /// The OS refused the memory or a descriptor, or the size is over `ulimit -f`.
    pub fn from_slice(bytes: &[u8]) -> io::Result<Self> {
        Self::publish(bytes.len(), |file| file.write_at(bytes, 0))
    }

    /// Has `fill` write `len` bytes, which start as zeros. Unlike [`from_slice`](Self::from_slice)
    /// it never holds two copies.
    ///
    /// The buffer is private memory until `fill` returns, so a process forked meanwhile cannot
    /// change the result.
    ///
    /// # Errors
    ///
    /// The OS refused the memory or a descriptor, or the size is over `ulimit -f`.
    pub fn build(len: usize, fill: impl FnOnce(&mut [u8])) -> io::Result<Self> {
        let mut buffer = zeros(len)?;
        fill(&mut buffer);
        Self::from_vec(buffer)
    }

    /// Frees `bytes` step by step as it copies them.
    fn from_vec(mut bytes: Vec<u8>) -> io::Result<Self> {
        let step = (bytes.len() / 16).max(1).next_multiple_of(LEAST_STEP);
        Self::publish(bytes.len(), |file| {
            for start in (0..bytes.len()).step_by(step).rev() {
                file.write_at(&bytes[start..], start)?;
                bytes.truncate(start);
                bytes.shrink_to_fit();
            }
            Ok(())
        })
    }

    fn publish(len: usize, write: impl FnOnce(&WriteOnce) -> io::Result<()>) -> io::Result<Self> {
        if len == 0 {
            return Ok(Self::on_heap(Vec::new()));
        }
        let published = WriteOnce::new(len).and_then(|file| {
            write(&file)?;
            Self::map(Attachment::own(file.finish()?), len)
        });
        published.map_err(|error| refused(len, error))
    }

    fn on_heap(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Storage::Heap(bytes)))
    }

    /// `file` must be as [`Storage::File`] says.
    fn map(file: Attachment, len: usize) -> io::Result<Self> {
        let mapping = Mapping::read_only(file.as_fd(), len)?;
        Ok(Self(Arc::new(Storage::File(file, mapping))))
    }

    /// Takes the first `len` bytes of a file that came with a message.
    fn receive(file: Attachment, len: usize, reference: Reference) -> io::Result<Self> {
        // The seals come first, or the file could shrink after it was measured.
        let immutable = seals::is_frozen(file.as_fd())
            || file.is_trusted() && file::is_read_only_and_nameless(file.as_fd());
        if len == 0 || file::size(file.as_fd())? < len as u64 {
            let message = format!("its descriptor is not that of a buffer of {len} bytes");
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        if immutable {
            return Self::map(file, len).map_err(|error| refused(len, error));
        }
        let mut bytes = zeros(len)?;
        file::read_start(file.as_fd(), &mut bytes)?;
        let copy = Self::from_vec(bytes)?;
        if let Storage::File(file, _) = &*copy.0 {
            table::replace(reference, file.clone());
        }
        Ok(copy)
    }
}

fn refused(len: usize, error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::FileTooLarge {
        return error;
    }
    let message = format!(
        "cannot share {len} bytes: {error}; a `SharedBytes` needs that much memory and a free \
         descriptor"
    );
    io::Error::new(error.kind(), message)
}

fn zeros(len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let reserved = bytes.try_reserve_exact(len);
    reserved.map_err(|error| refused(len, error.into()))?;
    prefer_huge_pages(&mut bytes);
    // Unlike `resize`, this is quick in a debug build too.
    static PAGE: [u8; 4096] = [0; 4096];
    while bytes.len() < len {
        bytes.extend_from_slice(&PAGE[..PAGE.len().min(len - bytes.len())]);
    }
    Ok(bytes)
}

impl Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &*self.0 {
            // SAFETY: the mapping lives as long as `self`, and its file never changes or shrinks.
            Storage::File(_, mapping) => unsafe {
                std::slice::from_raw_parts(mapping.as_ptr(), mapping.len())
            },
            Storage::Heap(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for SharedBytes {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for SharedBytes {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for SharedBytes {}

impl Hash for SharedBytes {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for SharedBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedBytes")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}

/// In the codec's messages it is a file with its length, or else the bytes themselves.
type Wire<B> = (Option<(Reference, usize)>, B);

impl Serialize for SharedBytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !codec::is_ours::<S::Error>() {
            return serializer.serialize_bytes(self);
        }
        let wire: Wire<&Bytes> = match &*self.0 {
            Storage::File(file, _) if carries_descriptors::<S::Error>() => {
                (Some((attach::add(file)?, self.len())), Bytes::new(&[]))
            }
            _ => (None, Bytes::new(self)),
        };
        Kind::Bytes.wrap(&wire, serializer)
    }
}

impl<'de> Deserialize<'de> for SharedBytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let wire: Wire<ByteBuf> = match codec::is_ours::<D::Error>() {
            true => Kind::Bytes.unwrap(deserializer)?,
            false => (None, ByteBuf::deserialize(deserializer)?),
        };
        match (wire, carries_descriptors::<D::Error>()) {
            ((Some((reference, len)), _), true) => {
                let file = attach::get(reference)?;
                Self::receive(file, len, reference).map_err(de::Error::custom)
            }
            ((Some(_), _), false) => Err(de::Error::custom(
                "it names a descriptor, in a message that cannot have one",
            )),
            ((None, bytes), _) => Ok(Self::on_heap(bytes.into_vec())),
        }
    }
}
