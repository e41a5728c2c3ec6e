//! How any of several workers wakes the one thread that waits for them all.

use super::ALIGNMENT;
use multi_runtime::Event;
use multi_wire::Mapping;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

const COUNT: u32 = 64;

/// A page of bells. Two waiters that share a bell only wake more often than they need to.
#[derive(Clone, Debug)]
pub(crate) struct Bells(Arc<Mapping>);

/// A worker can die as it rings, so waiters also look by themselves now and then.
#[derive(Clone, Debug)]
pub(crate) struct Bell(Bells, u32);

#[repr(C, align(64))]
struct Words {
    rings: AtomicU32,
    event: Event,
}

impl Bells {
    pub const LEN: usize = ALIGNMENT;

    pub fn new(mapping: Mapping) -> Self {
        assert!(mapping.len() >= size_of::<[Words; COUNT as usize]>());
        Self(Arc::new(mapping))
    }

    /// Any number names a bell.
    fn words(&self, number: u32) -> &Words {
        // SAFETY: the mapping is aligned and holds `COUNT` of them, and any bytes make valid atomics.
        unsafe {
            &*self
                .0
                .as_ptr()
                .cast::<Words>()
                .add((number % COUNT) as usize)
        }
    }

    pub fn bell(self, number: u32) -> Bell {
        Bell(self, number)
    }

    pub fn ring(&self, number: u32) {
        let words = self.words(number);
        words.rings.fetch_add(1, Release);
        words.event.notify();
    }
}

impl Bell {
    pub fn all(&self) -> &Bells {
        &self.0
    }

    pub fn number(&self) -> u32 {
        self.1
    }

    pub fn ring(&self) {
        self.0.ring(self.1);
    }

    /// Read this before looking for news, and pass it to `wait`.
    pub fn rings(&self) -> u32 {
        self.0.words(self.1).rings.load(Acquire)
    }

    /// Blocks until the bell has rung more than `heard` times, or until `deadline`.
    pub fn wait(&self, heard: u32, deadline: Instant, spin: bool) {
        let (event, rung) = (&self.0.words(self.1).event, || self.rings() != heard);
        if spin {
            event.wait_until(Some(deadline), rung)
        } else {
            event.sleep_until(Some(deadline), rung)
        };
    }
}
