//! Where replies wait for their caller, and how the caller is woken.

use multi_link::credit::{Credit, WINDOW};
use multi_link::{Broken, Message, Reply, SetMemory, WakeWord};
use multi_runtime::atomic::AtomicBool;
use multi_runtime::atomic::Ordering::Relaxed;
use multi_runtime::{Lock, contain};
use std::collections::VecDeque;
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

/// Replies that a running job has sent, with what they cost.
#[derive(Default)]
pub struct Streamed {
    messages: VecDeque<Message>,
    cost: u64,
    cost_of_last: u64,
}

impl Streamed {
    #[inline]
    pub fn push(&mut self, message: Message, cost: u64) {
        self.messages.push_back(message);
        (self.cost, self.cost_of_last) = (self.cost + cost, cost);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }
}

/// `C` is what tells a worker that its streamed replies have been taken.
pub struct Mailbox<C = Credit> {
    has_mail: AtomicBool,
    has_streamed: AtomicBool,
    inner: Lock<Inner<C>>,
}

struct Inner<C> {
    replies: Vec<Reply>,
    /// Boxed, since most calls have none and a pool may hold very many.
    streamed: Option<Box<(Streamed, Option<C>)>>,
    wake: Wake,
    stopped: Option<&'static str>,
}

impl<C> Inner<C> {
    fn whom_to_wake(&mut self, has_news: bool) -> Wake {
        match &self.wake {
            Wake::Thread(word) => Wake::Thread(word.clone()),
            _ if has_news => mem::take(&mut self.wake),
            _ => Wake::Nobody,
        }
    }
}

impl<C> Mailbox<C> {
    pub fn new(wake: Wake) -> Self {
        Self {
            has_mail: AtomicBool::new(false),
            has_streamed: AtomicBool::new(false),
            inner: Lock::new(Inner {
                replies: Vec::new(),
                streamed: None,
                wake,
                stopped: None,
            }),
        }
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
        inner.whom_to_wake(!inner.replies.is_empty())
    }

    /// Takes in what a job has `streamed`, with the `credit` for it all, and says whom to wake.
    ///
    /// # Errors
    ///
    /// The worker has not kept to its window.
    pub fn deliver_streamed(&self, streamed: &mut Streamed, credit: C) -> Result<Wake, Broken> {
        let inner = &mut *self.inner.lock();
        let (held, held_credit) = &mut **inner.streamed.get_or_insert_default();
        held.cost += mem::take(&mut streamed.cost);
        if held.cost - streamed.cost_of_last >= WINDOW {
            streamed.messages.clear();
            return Err(Broken::Corrupt);
        }
        match held.is_empty() {
            true => mem::swap(&mut held.messages, &mut streamed.messages),
            false => held.messages.append(&mut streamed.messages),
        }
        *held_credit = Some(credit);
        self.has_streamed.store(true, Relaxed);
        Ok(inner.whom_to_wake(true))
    }

    /// Swaps what has been streamed with the empty `messages`. It gives the credit for those, and
    /// says whether the job has ended, so that no more follow.
    pub fn take_streamed(&self, messages: &mut VecDeque<Message>) -> (Option<C>, bool) {
        let inner = &mut *self.inner.lock();
        self.has_streamed.store(false, Relaxed);
        let credit = inner.streamed.as_deref_mut().and_then(|(held, credit)| {
            mem::swap(&mut held.messages, messages);
            held.cost = 0;
            credit.take()
        });
        (credit, !inner.replies.is_empty())
    }

    /// Whether it has mail, or something that has been streamed.
    #[inline]
    pub fn has_news(&self) -> bool {
        self.has_streamed.load(Relaxed) || self.has_mail()
    }

    /// Swaps the replies with the empty `replies`. If the pool has cancelled the jobs, it says why.
    pub fn take(&self, replies: &mut Vec<Reply>) -> Option<&'static str> {
        let inner = &mut *self.inner.lock();
        mem::swap(&mut inner.replies, replies);
        self.has_mail.store(false, Relaxed);
        inner.stopped
    }

    /// Whether it `is_ready`. If not, `waker` is woken at the next delivery.
    pub fn poll(&self, waker: &Waker, is_ready: fn(&Self) -> bool) -> bool {
        is_ready(self) || {
            self.set_wake(Wake::Task(waker.clone()));
            is_ready(self)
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
