//! A task with its type and its lifetime erased.

use crate::context::Context;
use std::fmt;
use std::mem::{ManuallyDrop, MaybeUninit};

/// Most closures fit, which saves an allocation that one thread makes and another frees.
type Storage = MaybeUninit<[usize; 4]>;

/// Moves the closure out of its storage, and calls it, or drops it if there is no context.
type Consume<T> = unsafe fn(*mut Storage, Option<&Context>) -> Option<anyhow::Result<T>>;

/// Any task that returns `T`, for keeping in a queue.
///
/// `storage` holds a `Send` closure of the type that `consume` was made for, until `consume` has
/// been called, which happens once.
pub struct Task<T> {
    storage: Storage,
    consume: Consume<T>,
}

impl<T> Task<T> {
    /// Wraps `task`.
    ///
    /// # Safety
    ///
    /// Whatever `task` borrows must stay valid until the result has been run or dropped.
    #[inline]
    pub unsafe fn new<F: FnOnce(&Context) -> anyhow::Result<T> + Send>(task: F) -> Self {
        // SAFETY: each branch stores something that fits; a box is one pointer.
        unsafe {
            if size_of::<F>() <= size_of::<Storage>() && align_of::<F>() <= align_of::<Storage>() {
                Self::inline(task)
            } else {
                Self::inline(Box::new(task))
            }
        }
    }

    /// # Safety
    ///
    /// As for `new`, and `F` must fit the size and alignment of `Storage`.
    #[inline]
    unsafe fn inline<F: FnOnce(&Context) -> anyhow::Result<T>>(task: F) -> Self {
        let mut storage = Storage::uninit();
        // SAFETY: `F` fits.
        unsafe { storage.as_mut_ptr().cast::<F>().write(task) };
        let consume: Consume<T> = |storage, context| {
            // SAFETY: the storage holds an `F`, and this is the one call that takes it.
            let task = unsafe { storage.cast::<F>().read() };
            context.map(task)
        };
        Self { storage, consume }
    }

    /// Calls the task.
    ///
    /// # Errors
    ///
    /// The task's own.
    #[inline]
    pub fn run(self, context: &Context) -> anyhow::Result<T> {
        let mut this = ManuallyDrop::new(self);
        // SAFETY: `consume` matches the storage, and `drop` will not call it again.
        let result = unsafe { (this.consume)(&raw mut this.storage, Some(context)) };
        result.expect("a task that is given a context runs")
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        // SAFETY: `consume` matches the storage, and `run` has not called it.
        unsafe { (self.consume)(&raw mut self.storage, None) };
    }
}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Task").finish_non_exhaustive()
    }
}
