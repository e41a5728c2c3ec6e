//! How a call's future is woken, and a task that waits for the reader of its replies,
//! under loom. A lost wake-up is a deadlock here.

use crate::mailbox::{Mailbox, Streamed, Wake};
use multi_link::credit::{Account, Taken, WINDOW};
use multi_link::{Ending, Extras, Message, Reply};
use multi_runtime::LocalEvent;
use multi_runtime::atomic::AtomicBool;
use multi_runtime::atomic::Ordering::{Acquire, Release};
use multi_runtime::model::{explore, spawn};
use std::collections::VecDeque;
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

fn ending() -> Vec<Reply> {
    vec![Reply {
        index: 0,
        at: 0,
        ending: Ending::Skipped,
    }]
}

fn wake(whom: Wake) {
    if let Wake::Task(waker) = whom {
        waker.wake();
    }
}

/// A mailbox to which another thread delivers: first nothing, as for a cancellation, and then a reply.
fn mailbox() -> Arc<Mailbox> {
    let mailbox = Arc::new(Mailbox::new(Wake::Nobody));
    let theirs = Arc::clone(&mailbox);
    spawn(move || {
        for mut replies in [Vec::new(), ending()] {
            wake(theirs.deliver(&mut replies));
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

/// One streaming call. Its worker's thread also stands for the steps that move what that sends.
struct Stream {
    mailbox: Mailbox<u64>,
    taken: Taken,
    is_cancelled: AtomicBool,
}

/// Starts a task that sends 0, 1 and 2, of which the window holds two, and then ends.
fn stream() -> Arc<Stream> {
    let stream = Arc::new(Stream {
        mailbox: Mailbox::new(Wake::Nobody),
        taken: Taken::default(),
        is_cancelled: AtomicBool::new(false),
    });
    let theirs = Arc::clone(&stream);
    spawn(move || {
        let (mut account, mut streamed) = (Account::default(), Streamed::default());
        let is_cancelled = || theirs.is_cancelled.load(Acquire);
        for n in 0..3 {
            account.wait(&theirs.taken, None, is_cancelled);
            if is_cancelled() {
                break;
            }
            account.add(WINDOW / 2);
            streamed.push(Message::new(&mut vec![n], Extras::default()), WINDOW / 2);
            let sum = u64::from(n + 1) * WINDOW / 2;
            wake(
                theirs
                    .mailbox
                    .deliver_streamed(&mut streamed, sum)
                    .expect("it keeps to its window"),
            );
        }
        wake(theirs.mailbox.deliver(&mut ending()));
    });
    stream
}

/// Sleeps until the mailbox `is_ready`, as an executor does.
fn sleep_until(mailbox: &Mailbox<u64>, is_ready: fn(&Mailbox<u64>) -> bool) {
    loop {
        let task = Arc::<Task>::default();
        if mailbox.poll(&Waker::from(Arc::clone(&task)), is_ready) {
            return;
        }
        task.1.sleep_until(None, || task.0.load(Acquire));
    }
}

#[test]
fn a_stream_wakes_its_reader_and_the_reader_wakes_its_task() {
    explore(3, || {
        let (stream, mut all) = (stream(), Vec::new());
        loop {
            sleep_until(&stream.mailbox, Mailbox::has_news);
            let mut messages = VecDeque::new();
            let (credit, has_ended) = stream.mailbox.take_streamed(&mut messages);
            credit.inspect(|&sum| stream.taken.raise_to(sum));
            all.extend(messages.iter().map(|it| it.body[0]));
            if has_ended {
                return assert_eq!(all, [0, 1, 2]);
            }
        }
    });
}

#[test]
fn a_cancellation_wakes_a_task_whose_replies_nobody_reads() {
    explore(3, || {
        let stream = stream();
        stream.is_cancelled.store(true, Release);
        stream.taken.changed.notify();
        sleep_until(&stream.mailbox, Mailbox::has_mail);
    });
}
