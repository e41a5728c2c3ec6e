//! Which groups' tasks a thread is running, and which groups those are nested in.

use std::cell::Cell;
use std::sync::{Arc, OnceLock, Weak};
use std::{iter, ptr};

#[cfg(not(loom))]
thread_local! {
    /// Only `Nesting::enter` sets it.
    static INNERMOST: Cell<*const Frame> = const { Cell::new(ptr::null()) };
}

// Loom's threads share one real thread, and its macro takes no `const`.
#[cfg(loom)]
loom::thread_local!(static INNERMOST: Cell<*const Frame> = Cell::new(ptr::null()));

/// Groups that wait for each other in a circle must not have a bystander follow it for ever.
const MOST_WAITERS: usize = 1 << 16;

/// A call of `enter` that has not returned. A thread has several when a task drops the closure of
/// another group's task.
struct Frame {
    group: *const Nesting,
    outer: *const Frame,
}

impl Drop for Frame {
    fn drop(&mut self) {
        INNERMOST.with(|innermost| innermost.set(self.outer));
    }
}

/// Whether `wanted` holds for a group whose task this thread is running, innermost first.
fn any_current(mut wanted: impl FnMut(&Nesting) -> bool) -> bool {
    let mut next = INNERMOST.with(Cell::get);
    // SAFETY: a frame is in the list only while its call of `enter`, further up this stack, runs.
    while let Some(frame) = unsafe { next.as_ref() } {
        // SAFETY: that call borrows the group.
        if wanted(unsafe { &*frame.group }) {
            return true;
        }
        next = frame.outer;
    }
    false
}

/// Whether this thread is running a task of any group.
pub(crate) fn in_a_task() -> bool {
    any_current(|_| true)
}

/// A group's place among the others.
#[derive(Debug)]
pub(crate) struct Nesting {
    /// Made when first needed, since most groups have nothing to do with another.
    id: OnceLock<Arc<Id>>,
    /// The groups in whose tasks this one was made, without those that were gone by then.
    ancestors: Vec<Weak<Id>>,
}

/// Stands for a group, and lives as long as it does.
#[derive(Debug, Default)]
struct Id {
    /// The group of the task that cannot end before this group has.
    waiter: OnceLock<Weak<Id>>,
}

impl Nesting {
    pub fn new() -> Self {
        let mut ancestors = Vec::new();
        any_current(|outer| {
            let living = outer.ancestors.iter().filter(|it| it.strong_count() > 0);
            ancestors.extend(living.cloned().chain([outer.weak_id()]));
            false
        });
        Self {
            id: OnceLock::new(),
            ancestors,
        }
    }

    fn id(&self) -> &Arc<Id> {
        self.id.get_or_init(Arc::default)
    }

    fn weak_id(&self) -> Weak<Id> {
        Arc::downgrade(self.id())
    }

    fn has_id(&self, id: *const Id) -> bool {
        self.id.get().is_some_and(|ours| Arc::as_ptr(ours) == id)
    }

    /// Runs `work` with this thread marked as running one of the group's tasks.
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        let frame = Frame {
            group: self,
            outer: INNERMOST.with(Cell::get),
        };
        INNERMOST.with(|innermost| innermost.set(&frame));
        work()
    }

    pub fn is_current(&self) -> bool {
        any_current(|group| ptr::eq(group, self))
    }

    /// As [`is_current`](Self::is_current), or a task of a group that was made in one of them.
    pub fn encloses_current(&self) -> bool {
        self.is_current()
            || any_current(|inner| inner.ancestors.iter().any(|it| self.has_id(it.as_ptr())))
    }

    /// Notes that the calling task, if there is one, will not end before this group has.
    pub fn note_waiter(&self) {
        any_current(|waiter| {
            self.id().waiter.get_or_init(|| waiter.weak_id());
            true
        });
    }

    /// Whether the group cannot end before the calling task has.
    pub fn waits_for_current(&self) -> bool {
        let waiters = |group: &Nesting| {
            iter::successors(group.id.get().cloned(), |id| id.waiter.get()?.upgrade())
                .take(MOST_WAITERS)
                .any(|id| self.has_id(Arc::as_ptr(&id)))
        };
        self.is_current() || any_current(waiters)
    }
}
