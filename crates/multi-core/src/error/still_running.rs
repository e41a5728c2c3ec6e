//! The error of a wait that ran out of time.

use super::task_error::Label;
use std::error::Error;
use std::fmt;

const SHOWN: usize = 10;

/// The tasks that had not ended when [`wait_timeout`](crate::Group::wait_timeout) or a pool's
/// `shutdown` returned, those still waiting for their turn included.
#[derive(Clone, Debug)]
pub struct StillRunning(pub(crate) Vec<Label>);

/// The error that says that these tasks have not ended, unless there are none.
pub fn still_running(labels: Vec<Label>) -> Option<StillRunning> {
    (!labels.is_empty()).then_some(StillRunning(labels))
}

impl StillRunning {
    /// How many there are: at least one.
    #[must_use]
    #[expect(clippy::len_without_is_empty, reason = "it is never empty")]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Their places in spawn order, ascending.
    pub fn indexes(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|label| label.index)
    }

    /// The names of those that have one, in spawn order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|label| label.name.as_deref())
    }
}

impl fmt::Display for StillRunning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, label) in self.0.iter().take(SHOWN).enumerate() {
            write!(
                f,
                "{}{label}",
                if at == 0 { "still running: " } else { ", " }
            )?;
        }
        match self.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}

impl Error for StillRunning {}
