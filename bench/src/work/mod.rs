//! The work that contenders are given, with its timing and its checks.

pub mod crowd;
pub mod data;
mod job;
pub mod messages;
#[cfg(target_os = "linux")]
pub mod readers;
mod tasks;

pub use job::{Job, mix};
pub use tasks::Tasks;

/// A description of one sample's work.
pub trait Work: Copy + 'static {
    /// How often the work is done in one sample.
    fn repeats(self) -> usize {
        1
    }

    /// How many tasks, items or messages it has each time.
    fn items(self) -> usize;

    fn resized(self, items: usize) -> Self;
}

/// Work that its contender defines, but for the size.
#[derive(Clone, Copy)]
pub struct Count(pub usize);

impl Work for Count {
    fn items(self) -> usize {
        self.0
    }

    fn resized(self, items: usize) -> Self {
        Self(items)
    }
}
