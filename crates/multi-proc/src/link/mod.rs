//! The shared memory between a parent and one worker process.
//!
//! Jobs go down one byte ring and replies come up another, so a worker needs no descriptor. The
//! header says which jobs the worker has claimed, which is how a death is charged to exactly one.
//!
//! A crashing worker can write anything here. So every field is an atomic, bytes are copied out
//! before they are read, and the parent checks each number that it finds.

mod bell;
mod frame;
mod header;
mod ring;

pub(crate) use bell::{Bell, Bells};
pub(crate) use frame::{Broken, Head, Inbox, Tag};
pub(crate) use header::{FIRST_JOB, Header};
pub(crate) use ring::{Reader, Writer};

use multi_wire::Mapping;
use std::sync::Arc;

/// A multiple of every system's page size.
pub(crate) const ALIGNMENT: usize = 64 << 10;

/// How a link is laid out: the header, the down ring, the up ring.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    down: usize,
    up: usize,
}

impl Shape {
    /// For one job without an argument. A small reply touches only the first page.
    pub const ONE_JOB: Self = Self {
        down: 64,
        up: 256 << 10,
    };
    pub const MANY_JOBS: Self = Self {
        down: 256 << 10,
        up: 256 << 10,
    };

    pub const fn len(self) -> usize {
        (size_of::<Header>() + self.down + self.up).next_multiple_of(ALIGNMENT)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Link {
    mapping: Arc<Mapping>,
    shape: Shape,
}

impl Link {
    pub fn new(mapping: Mapping, shape: Shape) -> Self {
        assert!(mapping.len() >= shape.len());
        Self {
            mapping: Arc::new(mapping),
            shape,
        }
    }

    pub fn mapping(&self) -> &Mapping {
        &self.mapping
    }

    pub fn header(&self) -> &Header {
        // SAFETY: the mapping is aligned and long enough, and any bytes make valid atomics.
        unsafe { &*self.mapping.as_ptr().cast() }
    }

    fn down(&self) -> ring::Ring {
        ring::Ring::new(self.clone(), 0, size_of::<Header>(), self.shape.down)
    }

    fn up(&self) -> ring::Ring {
        ring::Ring::new(
            self.clone(),
            1,
            size_of::<Header>() + self.shape.down,
            self.shape.up,
        )
    }

    pub fn parent_ends(&self) -> (Writer, Inbox) {
        (Writer::new(self.down()), Inbox::new(Reader::new(self.up())))
    }

    pub fn child_ends(&self) -> (Writer, Reader) {
        (Writer::new(self.up()), Reader::new(self.down()))
    }
}
