//! Rings that pass between processes as descriptors.

use std::io;
use std::sync::{Arc, Weak};

use multi_os::FileId;
use multi_runtime::{Lock, PerProcess};
use multi_wire::attach::{self, Attachment, Kind, Reference};
use multi_wire::codec::carries_descriptors;
use serde::{Deserializer, Serializer, de, ser};

use crate::ring::Ring;

const NOT_SENDABLE: &str = "a `Chan` in it reaches only forked processes; for a `Pool` task, make \
    it with `Chan::sendable`, or in a sandbox use `submit_streaming`";
const FROM_SANDBOX: &str = "a `Chan` cannot come from a sandbox, whose worker could go on writing to \
    its memory; use `submit_streaming`";
const ONLY_POOL: &str = "a channel from `Chan::sendable` can travel only in the argument or value \
    of a `Pool` task; a forked process can simply use the handle that it inherits";

/// The rings that this process has mapped, so that each takes one mapping and one descriptor however
/// often it arrives.
type Rings = Vec<(Option<FileId>, Weak<Ring>)>;
static RINGS: PerProcess<Lock<Rings>> = PerProcess::new();

pub(super) fn create(capacity: usize) -> io::Result<Arc<Ring>> {
    let ring = Ring::sendable(capacity)?;
    Ok(insert(&mut RINGS.get().lock(), ring))
}

fn open(file: Attachment, capacity: usize) -> io::Result<Arc<Ring>> {
    let mut rings = RINGS.get().lock();
    let mut same_file = rings.iter().filter(|(id, _)| *id == file.id());
    match same_file.find_map(|(_, ring)| ring.upgrade()) {
        Some(ring) => Ok(ring),
        None => Ok(insert(&mut rings, Ring::in_file(capacity, file)?)),
    }
}

fn insert(rings: &mut Rings, ring: Ring) -> Arc<Ring> {
    let ring = Arc::new(ring);
    rings.retain(|(_, ring)| ring.strong_count() > 0);
    rings.push((ring.file().and_then(Attachment::id), Arc::downgrade(&ring)));
    ring
}

pub(super) fn serialize<S: Serializer>(ring: &Ring, serializer: S) -> Result<S::Ok, S::Error> {
    let file = ring
        .file()
        .ok_or_else(|| ser::Error::custom(NOT_SENDABLE))?;
    if !carries_descriptors::<S::Error>() {
        return Err(ser::Error::custom(ONLY_POOL));
    }
    file.set_channel();
    Kind::Chan.wrap(&(attach::add(file)?, ring.capacity()), serializer)
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Arc<Ring>, D::Error> {
    if !carries_descriptors::<D::Error>() {
        return Err(de::Error::custom(ONLY_POOL));
    }
    let (reference, capacity): (Reference, usize) = Kind::Chan.unwrap(deserializer)?;
    let file = attach::get(reference)?;
    if file.is_from_confined() {
        return Err(de::Error::custom(FROM_SANDBOX));
    }
    open(file, capacity).map_err(de::Error::custom)
}
