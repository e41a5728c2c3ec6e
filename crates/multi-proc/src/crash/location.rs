//! The file and line of a panic, which only a panic hook is told.

use multi_core::backend::Failure;
use multi_runtime::{Lock, PerProcess};
use multi_wire::relay;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::PanicHookInfo;

/// A hash of the latest panic's message, and its place. It is not kept for each thread, since a
/// library such as rayon passes a panic on from the thread where it began.
static LATEST: PerProcess<Lock<Option<(u64, String)>>> = PerProcess::new();

fn hash(message: Option<&str>) -> u64 {
    let mut hasher = DefaultHasher::new();
    message.hash(&mut hasher);
    hasher.finish()
}

/// Keeps the place of a panic. It is for a panic hook.
pub(crate) fn note_location(panic: &PanicHookInfo<'_>) {
    let payload = panic.payload();
    let message = payload.downcast_ref::<&str>().copied();
    let message = message.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    let latest = panic.location().map(|it| (hash(message), it.to_string()));
    *LATEST.get().lock() = latest;
}

/// Adds the place of the `panic` that is in `out` to it, if that is known, within `limit` bytes.
pub(crate) fn append_location(out: &mut Vec<u8>, panic: &Failure, limit: usize) {
    let message = panic.as_text().and_then(|it| it.strip_prefix("panicked: "));
    let latest = LATEST.get().lock().take();
    if let Some((_, location)) = latest.filter(|(noted, _)| *noted == hash(message)) {
        relay::append_location(out, &location, limit);
    }
}
