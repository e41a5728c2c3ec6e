//! Putting a map's outcomes in order.

use multi_core::{Outcome, TaskError};

/// Collects the outcomes that `stream` gives to its argument, by index.
pub(crate) fn in_order<T>(
    stream: impl FnOnce(&mut dyn FnMut(Outcome<T>)),
) -> Vec<Result<T, TaskError>> {
    let mut outcomes = Vec::new();
    stream(&mut |outcome| outcomes.push(outcome));
    outcomes.sort_by_key(|outcome| outcome.index);
    outcomes.into_iter().map(|it| it.result).collect()
}
