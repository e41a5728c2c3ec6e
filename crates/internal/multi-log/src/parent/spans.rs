//! The spans that workers have open. A worker is not trusted to close them, or to keep them small.
//!
//! Dropping a span runs the subscriber's code. So those that are to be closed are given back, to be
//! dropped with no lock held.

use crate::entry::LONGEST;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use tracing::Span;

/// Past this many, or past this many bytes, the oldest are closed.
const MOST_SPANS: usize = 4096;
const MOST_BYTES: usize = 2 * LONGEST;
/// About what a subscriber keeps for one besides its values.
const OVERHEAD: usize = 512;
/// A subscriber closes a span's parents by recursion. One that would lie deeper starts afresh in the caller's.
const MOST_DEPTH: usize = 256;

/// A worker, and the id that it has given a span.
type Key = (usize, u64);

/// What a span costs. Like the subscriber's own record, it lasts as long as any span inside it.
pub(super) struct Cost {
    bytes: AtomicUsize,
    total: Arc<AtomicUsize>,
    depth: usize,
    _outer: Option<Arc<Cost>>,
}

impl Drop for Cost {
    fn drop(&mut self) {
        self.total.fetch_sub(*self.bytes.get_mut(), Relaxed);
    }
}

#[derive(Default)]
pub(super) struct OpenSpans {
    /// Each is the last of those that it lies in.
    all: BTreeMap<Key, (Vec<Span>, Arc<Cost>)>,
    /// It is made with the first, since most calls have none.
    total: Option<Arc<AtomicUsize>>,
}

impl OpenSpans {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// A span, after those that it lies in. `None` if it is closed, or too deep to be the parent of `another`.
    pub fn find(&self, key: Key, another: bool) -> Option<(Vec<Span>, Arc<Cost>)> {
        let found = self.all.get(&key)?;
        (!another || found.1.depth < MOST_DEPTH).then(|| found.clone())
    }

    #[must_use]
    pub fn insert(
        &mut self,
        key: Key,
        spans: Vec<Span>,
        outer: Option<Arc<Cost>>,
        bytes: usize,
    ) -> Vec<Span> {
        let cost = Cost {
            bytes: AtomicUsize::new(0),
            total: Arc::clone(self.total.get_or_insert_default()),
            depth: outer.as_ref().map_or(1, |it| it.depth + 1),
            _outer: outer,
        };
        let mut closed = self.remove(key);
        self.all.insert(key, (spans, Arc::new(cost)));
        closed.extend(self.charge(key, bytes + OVERHEAD));
        closed
    }

    #[must_use]
    pub fn remove(&mut self, key: Key) -> Vec<Span> {
        self.all.remove(&key).map_or_else(Vec::new, |it| it.0)
    }

    /// Adds `bytes` to what a span costs.
    #[must_use]
    pub fn charge(&mut self, key: Key, bytes: usize) -> Vec<Span> {
        if let Some((_, cost)) = self.all.get(&key) {
            cost.bytes.fetch_add(bytes, Relaxed);
            cost.total.fetch_add(bytes, Relaxed);
        }
        let mut closed = Vec::new();
        let is_too_much = |total: &Arc<AtomicUsize>| total.load(Relaxed) > MOST_BYTES;
        while (self.all.len() > MOST_SPANS || self.total.iter().any(is_too_much))
            && let Some((_, (spans, _))) = self.all.pop_first()
        {
            closed.extend(spans);
        }
        closed
    }
}
