//! The builder.

use crate::PthreadGroup;
use crate::options::Options;
use multi_core::backend::{Config, map_each_on_threads, map_on_threads, stream_on_threads};
use multi_core::{Backend, Configure, Context, Outcome, Stream, TaskError};

/// The backend that gives each task a new POSIX thread. See [`Backend`] and [`Configure`] for more
/// methods.
///
/// An option that the OS refuses or lacks is never ignored: the task does not run, and its
/// [`NotStarted`](multi_core::ErrorKind::NotStarted) error names the option.
///
/// A task's name becomes its thread's, cut to 15 bytes on Linux and 63 on macOS. A `map` has one
/// thread for each worker, not for each item.
#[derive(Clone, Debug, Default)]
pub struct Pthreads {
    config: Config,
    queue: Option<usize>,
    options: Options,
}

impl Pthreads {
    /// A backend with no limit, no deadline, and stacks of 2 MiB.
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

    /// Gives each thread a stack of `bytes`, rounded up to whole pages. It is 2 MiB unless set.
    ///
    /// Overflowing it ends the whole program with SIGSEGV.
    #[must_use]
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.options.stack_size = Some(bytes);
        self
    }

    /// Puts `bytes` of inaccessible memory below each stack, rounded up to whole pages. Raise it
    /// for C code with large frames, which can step over one page.
    ///
    /// Zero is refused: Rust relies on the guard to stop an overflow.
    #[must_use]
    pub fn guard_size(mut self, bytes: usize) -> Self {
        self.options.guard_size = Some(bytes);
        self
    }

    /// Pins each thread to one of `cpus`, taking them in turn in spawn order. Linux only.
    #[must_use]
    pub fn pin_to(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.options.cpus = Some(cpus.into_iter().collect());
        self
    }

    /// Sets each thread's priority as a nice value, from -20, which gets the most CPU, to 19.
    ///
    /// On Linux, going below the program's own value needs a privilege. On macOS the range is
    /// spread over the priorities of the default scheduling policy.
    #[must_use]
    pub fn priority(mut self, nice: i32) -> Self {
        self.options.nice = Some(nice);
        self
    }

    fn map_workers(&self) -> PthreadGroup<()> {
        PthreadGroup::new(&Config::default(), None, self.options.clone())
    }
}

impl Configure for Pthreads {
    fn config_mut(&mut self) -> &mut Config {
        &mut self.config
    }
}

impl<T: Send> Backend<T> for Pthreads {
    type Group = PthreadGroup<T>;

    fn group(&self) -> PthreadGroup<T> {
        PthreadGroup::new(&self.config, self.queue, self.options.clone())
    }

    fn map<I, F>(&self, items: I, f: F) -> Vec<Result<T, TaskError>>
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        map_on_threads(self.map_workers(), &self.config, items.into_iter(), f)
    }

    fn map_each<I, F>(&self, items: I, f: F, each: impl FnMut(Outcome<T>))
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        map_each_on_threads(self.map_workers(), &self.config, items.into_iter(), f, each);
    }

    fn stream<I, F, R>(&self, items: I, f: F, body: impl FnOnce(Stream<'_, T>) -> R) -> R
    where
        I: IntoIterator<IntoIter: Send, Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<T> + Sync,
    {
        stream_on_threads(self.map_workers(), &self.config, items.into_iter(), f, body)
    }
}
