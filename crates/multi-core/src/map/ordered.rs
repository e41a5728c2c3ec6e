//! What every `map` shares, whatever runs its items.

use crate::{Outcome, TaskError};

/// Collects the outcomes that `stream` gives to its argument, by index. `expected` is a guess at
/// their number.
///
/// # Panics
///
/// If `stream` leaves an index out.
pub fn in_order<T>(
    expected: usize,
    stream: impl FnOnce(&mut dyn FnMut(Outcome<T>)),
) -> Vec<Result<T, TaskError>> {
    let mut results = Vec::new();
    // The guess may be wild.
    let _ = results.try_reserve_exact(expected);
    stream(&mut |outcome| {
        if outcome.index >= results.len() {
            results.resize_with(outcome.index, || None);
            results.push(Some(outcome.result));
        } else {
            results[outcome.index] = Some(outcome.result);
        }
    });
    results
        .into_iter()
        .map(|result| result.expect("every item has an outcome"))
        .collect()
}

/// Whether `items` says that it never ends. A cancelled `map_each` stops reading such an input.
pub fn is_endless(items: &impl Iterator) -> bool {
    items.size_hint() == (usize::MAX, None)
}
