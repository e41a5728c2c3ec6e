//! The builder.

use crate::ThreadGroup;
use multi_core::backend::{Config, map_each_on_threads, map_on_threads, stream_on_threads};
use multi_core::{Backend, Configure, Context, Outcome, Stream, TaskError};

/// The backend that runs tasks on reused threads. See [`Backend`] and [`Configure`] for its methods.
///
/// If the OS refuses a thread, the tasks that wait for one fail with `NotStarted`, and the next `spawn` asks
/// again. When the program ends, idle threads get a second to drop their thread-locals.
///
/// # CPU sets, priorities and signal masks
///
/// A task's thread has these settings from the thread that spawns it. Parked threads are kept apart by
/// them, and a thread whose task has changed them exits. To save system calls, the library does not look
/// every time:
///
/// | If | Then | Instead |
/// |---|---|---|
/// | A thread changes its settings after it has used the library | Its tasks may still get the settings that the program started with. | Change them first. |
/// | Threads with different settings spawn into one group | A task may get the settings of any of them. | Give each a group. |
/// | A task changes its own thread's settings | Later tasks of its group may get them. So may other callers' tasks, if that thread serves over 5,000 groups a second. | Put them back, or use `Pthreads`. |
///
/// `Pthreads` has only the first of these limits, and only for a task that waits in its queue.
#[derive(Clone, Debug, Default)]
pub struct Threads {
    config: Config,
    queue: Option<usize>,
}

impl Threads {
    /// A backend with no limit and no deadline.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets `capacity` tasks wait for their turn at the [`limit`](Configure::limit) before `spawn`
    /// blocks. It is 1,024 unless set, and may be 0. A `map` has no queue.
    #[must_use]
    pub fn queue(mut self, capacity: usize) -> Self {
        self.queue = Some(capacity);
        self
    }
}

impl Configure for Threads {
    fn config_mut(&mut self) -> &mut Config {
        &mut self.config
    }
}

impl<T: Send> Backend<T> for Threads {
    type Group = ThreadGroup<T>;

    fn group(&self) -> ThreadGroup<T> {
        ThreadGroup::new(&self.config, self.queue)
    }

    fn map<I, F>(&self, items: I, f: F) -> Vec<Result<T, TaskError>>
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        map_on_threads(Self::new().group(), &self.config, items.into_iter(), f)
    }

    fn map_each<I, F>(&self, items: I, f: F, each: impl FnMut(Outcome<T>))
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        map_each_on_threads(
            Self::new().group(),
            &self.config,
            items.into_iter(),
            f,
            each,
        );
    }

    fn stream<I, F, R>(&self, items: I, f: F, body: impl FnOnce(Stream<'_, T>) -> R) -> R
    where
        I: IntoIterator<IntoIter: Send, Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        stream_on_threads(
            Self::new().group(),
            &self.config,
            items.into_iter(),
            f,
            body,
        )
    }
}
