//! Which of a group's tasks have not ended.

use super::judge::Judge;
use super::nesting::Nesting;
use super::task_count::{TaskCount, Want};
use crate::config::Config;
use crate::context::Context;
use crate::error::{Cause, Label};
use multi_runtime::{Lock, generation};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

/// A group's bookkeeping, apart from its values.
#[derive(Debug)]
#[repr(C)]
pub struct Roll {
    pub(crate) count: TaskCount,
    judge: Judge,
    /// For a stream whose items are this group's tasks.
    limit_and_read_ahead: [Option<usize>; 2],
    generation: u32,
    nesting: Nesting,
    names: Lock<BTreeMap<usize, Arc<str>>>,
    done: Lock<Option<Context>>,
    /// Tasks of this group that are waiting for its outcomes.
    readers: AtomicUsize,
    closed: AtomicBool,
}

impl Roll {
    /// The roll of a new group. Its `timeout` starts now.
    pub fn new(config: &Config) -> Self {
        Self {
            count: TaskCount::default(),
            judge: Judge::new(config),
            limit_and_read_ahead: [config.limit, config.read_ahead],
            generation: generation(),
            nesting: Nesting::new(),
            names: Lock::default(),
            done: Lock::default(),
            readers: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
        }
    }

    /// The group's context and stopping rules.
    #[inline]
    pub fn judge(&self) -> &Judge {
        &self.judge
    }

    /// Counts a new task, and gives it the next index.
    #[inline]
    pub fn admit(&self, name: Option<String>) -> Label {
        let Some(name) = name else {
            return Label::unnamed(self.count.admit());
        };
        let name = Arc::<str>::from(name);
        let mut names = self.names.lock();
        let index = self.count.admit();
        names.insert(index, Arc::clone(&name));
        Label {
            index,
            name: Some(name),
        }
    }

    /// Counts a task as ended. Store its report first, and call [`announce`](Self::announce) after.
    ///
    /// # Safety
    ///
    /// `label` must come from [`admit`](Self::admit) on this roll and be ended only once, and its
    /// task must have been run to its end or dropped.
    #[inline]
    pub unsafe fn end(&self, label: &Label) {
        if label.name.is_some() {
            self.names.lock().remove(&label.index);
        }
        self.count.end();
    }

    /// Wakes whoever waits for tasks to end. Hold no lock: if the OS refuses a thread for the
    /// callbacks of [`done`](crate::Group::done), they run here.
    ///
    /// Pass false for `maybe_last` only while some task is sure to end, and be announced, later.
    #[inline]
    pub fn announce(&self, maybe_last: bool) {
        if self.count.announce(maybe_last) {
            self.cancel_done();
        }
    }

    /// If no task is left, `done` has ended when this returns, whichever thread ends it.
    pub(crate) fn cancel_done(&self) {
        let mut done = self.done.lock();
        if let Some(context) = done.take_if(|_| self.is_idle()) {
            let cancellation = context.begin_cancel(&no_task_left());
            drop(done);
            cancellation.finish_elsewhere();
        }
    }

    /// How many tasks have been admitted.
    #[inline]
    pub fn started(&self) -> usize {
        self.count.started()
    }

    /// How many tasks have ended.
    #[inline]
    pub fn ended(&self) -> usize {
        self.count.ended()
    }

    /// How many tasks have not ended.
    #[inline]
    pub fn left(&self) -> usize {
        self.count.left()
    }

    /// Whether no task is left.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.left() == 0
    }

    /// Blocks until `ready` is true or `deadline` passes, and says which. It asks `ready` again
    /// whenever [`announce`](Self::announce) says that `want` may have come about.
    pub fn wait_until(
        &self,
        want: Want,
        deadline: Option<Instant>,
        ready: impl FnMut() -> bool,
    ) -> bool {
        match want {
            Want::Outcome => self.count.any_ended.wait_until(deadline, ready),
            Want::Idle => self.count.all_ended.wait_until(deadline, ready),
            Want::OutcomeToTake => self.count.takers.wait_until(deadline, ready),
        }
    }

    /// Whether the owner has begun its last wait. Only tasks spawn from then on.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    /// Whether this is a forked child's copy of its parent's group. Nothing runs the tasks of one.
    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.generation != generation()
    }

    #[inline]
    pub(crate) fn assert_own(&self) {
        assert!(
            !self.is_inherited(),
            "a forked child cannot use its parent's group; make a new group in the child"
        );
    }

    pub(crate) fn map_config(&self) -> Config {
        let mut config = Config::default();
        [config.limit, config.read_ahead] = self.limit_and_read_ahead;
        config
    }

    pub(crate) fn close(&self) {
        self.closed.store(true, Relaxed);
    }

    /// Runs `work` with this thread marked as running one of the group's tasks.
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        self.nesting.enter(work)
    }

    /// Whether this thread is running one of the group's tasks.
    pub fn is_current(&self) -> bool {
        self.nesting.is_current()
    }

    pub(crate) fn nesting(&self) -> &Nesting {
        &self.nesting
    }

    pub(crate) fn done(&self) -> Context {
        let mut done = self.done.lock();
        if self.is_idle() {
            return Context::ended(no_task_left());
        }
        // Each caller gets a child, so that cancelling it does not mislead the others.
        done.get_or_insert_default().child()
    }

    /// While the guard lives, a calling task does not wait for its own outcome.
    pub(crate) fn reader(&self) -> Option<impl Drop> {
        struct Reader<'a>(&'a AtomicUsize);
        impl Drop for Reader<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, SeqCst);
            }
        }
        self.is_current().then(|| {
            self.readers.fetch_add(1, SeqCst);
            Reader(&self.readers)
        })
    }

    pub(crate) fn only_readers_left(&self) -> bool {
        self.left()
            <= if self.is_current() {
                self.readers.load(SeqCst)
            } else {
                0
            }
    }

    pub(crate) fn labels(&self, indexes: Vec<usize>) -> Vec<Label> {
        let names = self.names.lock();
        indexes
            .into_iter()
            .map(|index| Label {
                index,
                name: names.get(&index).cloned(),
            })
            .collect()
    }
}

fn no_task_left() -> Cause {
    Cause::note("the group has no task left")
}
