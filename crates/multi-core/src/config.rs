//! The options that all backends share.

use crate::context::Context;
use crate::rules::Until;
use std::time::Duration;

/// The values of [`Configure`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Config {
    /// See [`Configure::limit`].
    pub limit: Option<usize>,
    /// See [`Configure::until`].
    pub until: Until,
    /// See [`Configure::parent`].
    pub parent: Option<Context>,
    /// See [`Configure::timeout`].
    pub timeout: Option<Duration>,
    /// See [`Configure::task_timeout`].
    pub task_timeout: Option<Duration>,
    /// See [`Configure::read_ahead`].
    pub read_ahead: Option<usize>,
}

impl Config {
    /// How many workers a `map` may use: the limit, or the cores that the calling thread may use.
    pub fn map_limit(&self) -> usize {
        self.limit.unwrap_or_else(multi_runtime::cores)
    }
}

/// The builder methods that all backends share.
pub trait Configure: Sized {
    /// Where a backend keeps these options. Only a backend's author needs it.
    fn config_mut(&mut self) -> &mut Config;

    /// Runs at most `tasks` at once. Without it a group has no limit, and `map` uses one worker
    /// for each core.
    ///
    /// # Panics
    ///
    /// If `tasks` is 0.
    #[must_use]
    #[track_caller]
    fn limit(mut self, tasks: usize) -> Self {
        assert!(
            tasks > 0,
            "limit(0) would never run a task; give at least 1, or set no limit"
        );
        self.config_mut().limit = Some(tasks);
        self
    }

    /// Says when the group cancels itself. The default is [`Until::AllDone`].
    #[must_use]
    fn until(mut self, until: Until) -> Self {
        self.config_mut().until = until;
        self
    }

    /// Cancels the group when `parent` ends.
    #[must_use]
    fn parent(mut self, parent: &Context) -> Self {
        self.config_mut().parent = Some(parent.clone());
        self
    }

    /// Cancels the group this long after it is made.
    ///
    /// `Duration::ZERO` means at once, and `Duration::MAX` means never.
    #[must_use]
    fn timeout(mut self, timeout: Duration) -> Self {
        self.config_mut().timeout = Some(timeout);
        self
    }

    /// Cancels each task's own context this long after the task starts. A task that stops for it
    /// has failed with [`TimedOut`](crate::ErrorKind::TimedOut); one that returns a value has not.
    #[must_use]
    fn task_timeout(mut self, timeout: Duration) -> Self {
        self.config_mut().task_timeout = Some(timeout);
        self
    }

    /// Lets `stream` and `map_each` hold at most `items` that have been read and whose outcomes
    /// have not been handed over, but never fewer than there are workers.
    ///
    /// Without it that is 4 for each worker, and more only while items are very quick.
    /// Then it is up to 512. If items and values are also small and have no destructor, it is up to 8,192 for
    /// each worker, or 4,096 on a `Pool`. `Processes` reads further. Behind a slow item, an ordered stream fills
    /// this window and then waits, so a larger one keeps workers busy on uneven items.
    ///
    /// # Panics
    ///
    /// If `items` is 0.
    #[must_use]
    #[track_caller]
    fn read_ahead(mut self, items: usize) -> Self {
        assert!(
            items > 0,
            "read_ahead(0) would never read an item; give at least 1, or leave it out"
        );
        self.config_mut().read_ahead = Some(items);
        self
    }
}
