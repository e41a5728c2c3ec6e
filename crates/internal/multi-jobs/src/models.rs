//! How a call's future is woken, under loom. A lost wake-up is a deadlock here.

use crate::mailbox::{Mailbox, Wake};
use multi_link::{Ending, Reply};
use multi_runtime::LocalEvent;
use multi_runtime::atomic::AtomicBool;
use multi_runtime::atomic::Ordering::{Acquire, Release};
use multi_runtime::model::{explore, spawn};
use std::sync::Arc;
use std::task::{self, Waker};

/// The task of an executor.
#[derive(Default)]
struct Task(AtomicBool, LocalEvent);

impl task::Wake for Task {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Release);
        self.1.notify();
    }
}

/// A mailbox to which another thread delivers: first nothing, as for a cancellation, and then a reply.
fn mailbox() -> Arc<Mailbox> {
    let mailbox = Arc::new(Mailbox::new(Wake::Nobody));
    let theirs = Arc::clone(&mailbox);
    spawn(move || {
        let reply = Reply {
            index: 0,
            at: 0,
            ending: Ending::Skipped,
        };
        for mut replies in [Vec::new(), vec![reply]] {
            if let Wake::Task(waker) = theirs.deliver(&mut replies) {
                waker.wake();
            }
        }
    });
    mailbox
}

/// Polls once, and again only after a wake-up, which must not be in vain.
fn block_on(mailbox: &Mailbox) {
    let task = Arc::<Task>::default();
    let waker = Waker::from(Arc::clone(&task));
    if !mailbox.poll(&waker, Mailbox::has_mail) {
        task.1.sleep_until(None, || task.0.load(Acquire));
        assert!(mailbox.poll(&waker, Mailbox::has_mail));
    }
    let mut replies = Vec::new();
    mailbox.take(&mut replies);
    assert_eq!(replies.len(), 1);
}

#[test]
fn a_reply_wakes_the_future() {
    explore(3, || block_on(&mailbox()));
}

#[test]
fn a_future_that_has_moved_to_another_task_is_woken_there() {
    explore(3, || {
        let mailbox = mailbox();
        mailbox.poll(Waker::noop(), Mailbox::has_mail);
        block_on(&mailbox);
    });
}
