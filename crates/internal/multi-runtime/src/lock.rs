//! A mutex without poisoning.

#[cfg(not(loom))]
pub use real::{Lock, LockGuard};

#[cfg(not(loom))]
mod real {
    use crate::sys;
    use std::cell::UnsafeCell;
    use std::marker::PhantomData;
    use std::ops::{Deref, DerefMut};
    use std::panic::RefUnwindSafe;
    use std::sync::atomic::AtomicU32;
    use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

    const FREE: u32 = 0;
    const HELD: u32 = 1;
    const CONTENDED: u32 = 2;

    /// A mutex that a forked child may go on using, if it was free at the fork.
    ///
    /// Hold it only around short library code: it is not poisoned by a panic.
    #[derive(Debug, Default)]
    pub struct Lock<T> {
        word: AtomicU32,
        value: UnsafeCell<T>,
    }

    // SAFETY: `word` lets one thread at a time reach the value, which is all that `Send` permits.
    unsafe impl<T: Send> Sync for Lock<T> {}
    impl<T> RefUnwindSafe for Lock<T> {}

    /// Holds a [`Lock`] until dropped.
    #[derive(Debug)]
    pub struct LockGuard<'a, T>(&'a Lock<T>, PhantomData<&'a mut T>);

    impl<T> Lock<T> {
        /// A free lock around `value`.
        pub fn new(value: T) -> Self {
            Self {
                word: AtomicU32::new(FREE),
                value: UnsafeCell::new(value),
            }
        }

        /// Blocks until the lock is free, and takes it.
        #[inline]
        pub fn lock(&self) -> LockGuard<'_, T> {
            if !take(&self.word) {
                contend(&self.word);
            }
            LockGuard(self, PhantomData)
        }

        /// Takes the lock if it is free.
        pub fn try_lock(&self) -> Option<LockGuard<'_, T>> {
            take(&self.word).then(|| LockGuard(self, PhantomData))
        }

        /// The value, with no locking.
        pub fn get_mut(&mut self) -> &mut T {
            self.value.get_mut()
        }
    }

    #[inline]
    fn take(word: &AtomicU32) -> bool {
        word.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    #[cold]
    fn contend(word: &AtomicU32) {
        if crate::spin::spin_for_lock(|| word.load(Relaxed) == FREE && take(word)) {
            return;
        }
        while word.swap(CONTENDED, Acquire) != FREE {
            sys::wait(word, false, CONTENDED, None);
        }
    }

    impl<T> Deref for LockGuard<'_, T> {
        type Target = T;

        fn deref(&self) -> &T {
            // SAFETY: this guard holds the lock.
            unsafe { &*self.0.value.get() }
        }
    }

    impl<T> DerefMut for LockGuard<'_, T> {
        fn deref_mut(&mut self) -> &mut T {
            // SAFETY: this guard holds the lock, and is itself borrowed mutably.
            unsafe { &mut *self.0.value.get() }
        }
    }

    impl<T> Drop for LockGuard<'_, T> {
        #[inline]
        fn drop(&mut self) {
            if self.0.word.swap(FREE, Release) == CONTENDED {
                sys::wake(&self.0.word, false, false);
            }
        }
    }
}

#[cfg(loom)]
pub use {loom::sync::MutexGuard as LockGuard, model::Lock};

#[cfg(loom)]
#[allow(missing_docs)]
mod model {
    #[derive(Debug, Default)]
    pub struct Lock<T>(loom::sync::Mutex<T>);

    impl<T> Lock<T> {
        pub fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> super::LockGuard<'_, T> {
            self.0.lock().unwrap()
        }

        pub fn try_lock(&self) -> Option<super::LockGuard<'_, T>> {
            self.0.try_lock().ok()
        }

        pub fn get_mut(&mut self) -> &mut T {
            self.0.get_mut().unwrap()
        }
    }
}
