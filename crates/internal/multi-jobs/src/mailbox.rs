//! Where replies wait for their caller, and how the caller is woken.

use multi_link::{Reply, SetMemory, WakeWord};
use multi_runtime::atomic::AtomicBool;
use multi_runtime::atomic::Ordering::Relaxed;
use multi_runtime::{Lock, contain};
use std::mem;
use std::sync::Arc;
use std::task::Waker;

/// Where a thread sleeps.
#[derive(Clone, Debug)]
pub enum Word {
    /// The number of one in the set's memory, which workers can wake too.
    Shared(usize),
    Private(Arc<WakeWord>),
}

impl Word {
    pub fn private() -> Self {
        Self::Private(Arc::default())
    }

    #[inline]
    pub fn get<'a>(&'a self, memory: &'a SetMemory) -> &'a WakeWord {
        match self {
            Self::Shared(number) => memory.word(*number),
            Self::Private(word) => word,
        }
    }
}

/// Whom to tell of a delivery.
#[derive(Debug, Default)]
pub enum Wake {
    #[default]
    Nobody,
    /// A thread, of every delivery.
    Thread(Word),
    /// A future, once. This is the user's code: wake and drop it with no lock held.
    Task(Waker),
}

#[derive(Default)]
pub struct Mailbox {
    has_mail: AtomicBool,
    inner: Lock<Inner>,
}

#[derive(Default)]
struct Inner {
    replies: Vec<Reply>,
    wake: Wake,
    stopped: Option<&'static str>,
}

impl Mailbox {
    pub fn new(wake: Wake) -> Self {
        let mut mailbox = Self::default();
        mailbox.inner.get_mut().wake = wake;
        mailbox
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Relaxed)
    }

    /// Takes in `replies`, and says whom to wake. A thread is woken even if there are none.
    #[must_use]
    pub fn deliver(&self, replies: &mut Vec<Reply>) -> Wake {
        let inner = &mut *self.inner.lock();
        match inner.replies.is_empty() {
            true => mem::swap(&mut inner.replies, replies),
            false => inner.replies.append(replies),
        }
        self.has_mail.store(!inner.replies.is_empty(), Relaxed);
        match &inner.wake {
            Wake::Thread(word) => Wake::Thread(word.clone()),
            _ if inner.replies.is_empty() => Wake::Nobody,
            _ => mem::take(&mut inner.wake),
        }
    }

    /// Swaps the replies with the empty `replies`. If the pool has cancelled the jobs, it says why.
    pub fn take(&self, replies: &mut Vec<Reply>) -> Option<&'static str> {
        let inner = &mut *self.inner.lock();
        mem::swap(&mut inner.replies, replies);
        self.has_mail.store(false, Relaxed);
        inner.stopped
    }

    /// Whether it has mail. If not, `waker` is woken when it has.
    pub fn poll(&self, waker: &Waker) -> bool {
        self.has_mail() || {
            self.set_wake(Wake::Task(waker.clone()));
            self.has_mail()
        }
    }

    /// Has `wake` told of the next delivery. Look for mail afterwards, so that none is missed.
    pub fn set_wake(&self, wake: Wake) {
        let before = mem::replace(&mut self.inner.lock().wake, wake);
        contain(|| drop(before));
    }

    pub fn set_stopped(&self, why: &'static str) {
        self.inner.lock().stopped.get_or_insert(why);
    }
}
