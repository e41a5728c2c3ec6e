//! What became of one task.

use crate::error::{Label, TaskError};
use std::sync::Arc;

/// What became of one task, or of one item of a `map`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome<T> {
    /// The task's place in spawn order, or the item's place in the input, from 0.
    pub index: usize,
    /// Its value, or why it has none.
    pub result: Result<T, TaskError>,
    name: Option<Arc<str>>,
}

impl<T> Outcome<T> {
    /// The name that was given to `spawn_named`.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}

impl Label {
    /// The outcome of the task with this label.
    #[inline]
    pub fn outcome<T>(self, result: Result<T, TaskError>) -> Outcome<T> {
        Outcome {
            index: self.index,
            result,
            name: self.name,
        }
    }
}
