//! An open file or socket as a part of a value.

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::attach::{self, Attachment, Kind};
use crate::codec::carries_descriptors;

const ONLY_POOL: &str = "a `Descriptor` can travel only in the argument or value of a `Pool` task; \
    elsewhere send a path, or open the file before the fork";

/// An open file or socket that can stand anywhere in the argument or value of a `Pool` task.
///
/// The other process gets a duplicate, as from `dup`: it shares the file's position and status
/// flags, and is closed on `exec`. Serializing one anywhere else is an error.
///
/// As with any descriptor, a process that closes one loses its `fcntl` locks on that file.
///
/// `Descriptor::from(OwnedFd::from(file))` wraps a file, and `File::from(OwnedFd::from(descriptor))` gives it
/// back. If a process has no descriptor left for one, that task gets a `Codec` error. If a task closes its
/// worker's socket, the worker is replaced when descriptors are next to pass, and the first value that needs
/// the socket may fail.
pub struct Descriptor(Attachment);

impl From<OwnedFd> for Descriptor {
    fn from(fd: OwnedFd) -> Self {
        Self(Attachment::own(fd))
    }
}

impl From<Descriptor> for OwnedFd {
    /// # Panics
    ///
    /// If a call that has not started yet still holds the descriptor, and the process has none left
    /// for a duplicate.
    fn from(descriptor: Descriptor) -> Self {
        let fd = descriptor.0.into_fd();
        fd.expect("cannot duplicate a `Descriptor` that a waiting call holds")
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl fmt::Debug for Descriptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = self.as_fd().as_raw_fd();
        f.debug_tuple("Descriptor").field(&number).finish()
    }
}

impl Serialize for Descriptor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !carries_descriptors::<S::Error>() {
            return Err(ser::Error::custom(ONLY_POOL));
        }
        Kind::Descriptor.wrap(&attach::add(&self.0)?, serializer)
    }
}

impl<'de> Deserialize<'de> for Descriptor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !carries_descriptors::<D::Error>() {
            return Err(de::Error::custom(ONLY_POOL));
        }
        let attachment = attach::get(Kind::Descriptor.unwrap(deserializer)?)?;
        let duplicate = attachment.as_fd().try_clone_to_owned();
        duplicate.map(Self::from).map_err(|error| {
            de::Error::custom(format_args!(
                "cannot take a descriptor in it: {error}; close some, or raise `ulimit -n`"
            ))
        })
    }
}
