//! Running users' code where a panic has nobody to go to.

use std::any::Any;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `function`. A panic in it is printed, and goes no further.
#[inline]
pub fn contain(function: impl FnOnce()) {
    catch_unwind(AssertUnwindSafe(function)).unwrap_or_else(discard_payload);
}

/// Drops users' values one by one: if two panicked in the drop of one collection, that would abort.
pub fn discard_each(values: impl IntoIterator) {
    values.into_iter().for_each(|value| contain(|| drop(value)));
}

/// Drops what a panic carried. That can panic too, and so could the drop of the next one.
#[cold]
pub fn discard_payload(payload: Box<dyn Any + Send>) {
    mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
}
