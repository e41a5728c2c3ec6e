//! The file and line of a panic, which only a panic hook is told.

use multi_runtime::{Lock, PerProcess};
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
pub fn note_location(panic: &PanicHookInfo<'_>) {
    let payload = panic.payload();
    let message = payload.downcast_ref::<&str>().copied();
    let message = message.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    let latest = panic.location().map(|it| (hash(message), it.to_string()));
    *LATEST.get().lock() = latest;
}

/// Takes the place of the latest panic, if that panic had this `message`.
pub fn take_location(message: Option<&str>) -> Option<String> {
    let (noted, location) = LATEST.get().lock().take()?;
    (noted == hash(message)).then_some(location)
}
