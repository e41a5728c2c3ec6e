//! Immutable bytes that processes map instead of copying.

use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;
use std::{fmt, io};

use multi_os::FrozenBytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_bytes::{ByteBuf, Bytes};

use crate::attach::{self, Kind, Reference, table};
use crate::codec::{self, carries_descriptors};

/// Immutable bytes that a `Pool` worker maps instead of copying.
///
/// One can stand anywhere in a pool task's argument or value, and passes as a descriptor, in the
/// same time whatever its size. Anywhere else it is serialized as plain bytes, and the copy that
/// arrives has no descriptor, so it passes to a pool as plain bytes too. Clones share the memory,
/// and one descriptor that stays open until the last is dropped.
///
/// Once built the bytes never change, whatever a worker does. Where the OS cannot promise that, as
/// on macOS, the parent copies a buffer that a worker returns.
///
/// To have workers map one that has arrived as plain bytes, pass it through [`from_slice`](Self::from_slice).
#[derive(Clone)]
pub struct SharedBytes(Arc<Storage>);

enum Storage {
    File(FrozenBytes),
    /// Empty, deserialized from plain bytes, or made by a confined worker with a `memory_limit`. These
    /// pass as plain bytes.
    Heap(Vec<u8>),
}

impl SharedBytes {
    /// Copies `bytes` into shared memory.
    ///
    /// # Errors
    ///
    /// The OS refused the memory or a descriptor, or the size is over `ulimit -f`.
    pub fn from_slice(bytes: &[u8]) -> io::Result<Self> {
        match FrozenBytes::is_possible(bytes.len()) {
            true => Self::in_file(FrozenBytes::from_slice(bytes), bytes.len()),
            false => Ok(Self::on_heap(bytes.to_vec())),
        }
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
        if !FrozenBytes::is_possible(len) {
            let mut bytes = vec![0; len];
            fill(&mut bytes);
            return Ok(Self::on_heap(bytes));
        }
        let built = FrozenBytes::build(len, |bytes| {
            fill(bytes);
            Ok(())
        });
        Self::in_file(built, len)
    }

    fn on_heap(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Storage::Heap(bytes)))
    }

    /// Adds advice to an error that has none.
    fn in_file(made: io::Result<FrozenBytes>, len: usize) -> io::Result<Self> {
        use io::ErrorKind::{FileTooLarge, InvalidData};
        match made {
            Ok(frozen) => Ok(Self(Arc::new(Storage::File(frozen)))),
            Err(error) if matches!(error.kind(), FileTooLarge | InvalidData) => Err(error),
            Err(error) => {
                let message = format!(
                    "cannot share {len} bytes: {error}; a `SharedBytes` needs that much memory and \
                     a free descriptor"
                );
                Err(io::Error::new(error.kind(), message))
            }
        }
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &*self.0 {
            Storage::File(frozen) => frozen.bytes(),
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
            Storage::File(frozen) if carries_descriptors::<S::Error>() => (
                Some((attach::add(frozen.file())?, self.len())),
                Bytes::new(&[]),
            ),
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
                let received = FrozenBytes::receive(attach::get(reference)?, len);
                if let Ok(frozen) = &received {
                    table::replace(reference, frozen.file().clone());
                }
                Self::in_file(received, len).map_err(de::Error::custom)
            }
            ((Some(_), _), false) => Err(de::Error::custom(
                "it names a descriptor, in a message that cannot have one",
            )),
            ((None, bytes), _) => Ok(Self::on_heap(bytes.into_vec())),
        }
    }
}
