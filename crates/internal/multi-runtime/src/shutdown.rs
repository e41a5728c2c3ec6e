//! Whether this process shuts down in good order on SIGINT and SIGTERM, for its workers to know.

use crate::per_process::generation;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// The generation that has set it, and the state.
static STATE: AtomicU64 = AtomicU64::new(0);

/// What SIGINT and SIGTERM mean to a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shutdown {
    /// They do what the program has arranged, or end it.
    NotHandled,
    /// The first of them cancels a context.
    Handled,
    /// One has.
    Begun,
}

impl Shutdown {
    /// That of this process.
    pub fn get() -> Self {
        let is_set = |state: &Self| state.word() == STATE.load(SeqCst);
        [Self::Handled, Self::Begun]
            .into_iter()
            .find(is_set)
            .unwrap_or(Self::NotHandled)
    }

    /// Makes it that of this process. It is async-signal-safe once `get` or `set` has been called.
    pub fn set(self) {
        STATE.store(self.word(), SeqCst);
    }

    fn word(self) -> u64 {
        u64::from(generation()) << 2 | self as u64
    }
}
