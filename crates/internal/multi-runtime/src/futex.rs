//! Sleeping on a word. With `shared` it may lie in memory that other processes see.

pub use crate::sys::{wait, wake};
